package mlp

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/sdk"
)

func saved(t *testing.T, content []byte) string {
	path := filepath.Join(t.TempDir(), "model.safetensors")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func post(t *testing.T, checkpoint []byte, route, body string) *httptest.ResponseRecorder {
	c, err := loadCheckpoint(saved(t, checkpoint))
	if err != nil {
		t.Fatal(err)
	}
	w := httptest.NewRecorder()
	c.handler().ServeHTTP(w, httptest.NewRequest(http.MethodPost, route, strings.NewReader(body)))
	return w
}

func TestClassifierAnswersRowsAsTheDatasetHasThem(t *testing.T) {
	_, files := trainClassifier(t)
	model := files["model.safetensors"]
	var got struct{ Predictions []prediction }
	w := post(t, model, "/predict", `{"inputs": [[20, 230], [[230, 230]]]}`)
	if err := json.Unmarshal(w.Body.Bytes(), &got); err != nil || len(got.Predictions) != 2 {
		t.Fatalf("got %s", w.Body)
	}
	if a, b := got.Predictions[0], got.Predictions[1]; a.Label != 1 || a.Class != "unlike" || b.Class != "alike" || b.Probabilities[0] < 0.9 {
		t.Errorf("got %s", w.Body)
	}
	for body, want := range map[string]string{
		`{"inputs": [[1, 2], [3]]}`:    "row 1 of inputs is not 2 numbers",
		`{"inputs": [[1, null]]}`:      "row 0 of inputs",
		`{"inputs": [[1e300, 1e300]]}`: "too large",
		`{"input": []}`:                "unknown field",
		``:                             "has 0 rows",
		strings.Repeat(" ", maxBody+1): "over the limit",
	} {
		if w := post(t, model, "/predict", body); w.Code != http.StatusBadRequest || !strings.Contains(w.Body.String(), want) {
			t.Errorf("%.40s: got %d %s", body, w.Code, w.Body)
		}
	}
	if w := post(t, model, "/generate", `{}`); w.Code != http.StatusNotFound || !strings.Contains(w.Body.String(), "POST /predict") {
		t.Errorf("got %d %s", w.Code, w.Body)
	}

	for want, content := range map[string][]byte{
		"cut short":            model[:len(model)-1],
		`"3.bias" is not part`: bytes.Replace(model, []byte("2.bias"), []byte("3.bias"), 1),
		`"2.weight" takes 12`:  bytes.Replace(model, []byte("[2,24]"), []byte("[4,12]"), 1),
		`"2.weight" holds NaN`: append(bytes.Clone(model[:len(model)-2]), 0xFF, 0xFF),
	} {
		path := saved(t, content)
		if _, err := loadCheckpoint(path); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Errorf("got %v, want the path and %s", err, want)
		}
	}
}

// announcer passes on each line that a replica logs.
type announcer chan string

func (a announcer) Write(line []byte) (int, error) {
	a <- string(line)
	return len(line), nil
}

func TestReplicaStreamsACompletionUntilItIsStopped(t *testing.T) {
	_, files := trainLanguageModel(t)
	task := sdk.Task{Role: sdk.RoleReplica, WorkDir: filepath.Dir(saved(t, files["model.safetensors"]))}
	log, ended := make(announcer, 1), make(chan error, 1)
	ctx, stop := context.WithCancel(sdk.WithOutput(t.Context(), log, log))
	defer stop()
	go func() { ended <- executor{}.Run(ctx, task) }()
	var address string
	select {
	case line := <-log:
		address = strings.TrimSpace(line[strings.LastIndex(line, " "):])
	case err := <-ended:
		t.Fatal(err)
	}
	if host, _, _ := net.SplitHostPort(address); host != "127.0.0.1" {
		t.Fatalf("it listens on %s", address)
	}

	request := fmt.Sprintf(`{"prompt": "The caf", "max_tokens": %d, "temperature": 0}`, len(phrase))
	reply, err := http.Post("http://"+address+"/generate", "application/json", strings.NewReader(request))
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	if text, err := io.ReadAll(reply.Body); err != nil || string(text) != "é is open. The caf" || reply.ContentLength != -1 {
		t.Errorf("got %q, %v, with a stated length of %d", text, err, reply.ContentLength)
	}
	stop()
	if err := <-ended; !errors.Is(err, context.Canceled) {
		t.Errorf("it ended with %v", err)
	}
}
