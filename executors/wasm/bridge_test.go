//go:build full

package wasm_test

import (
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/sdk"
)

func TestModuleCallsTheBridgeFromSeveralGoroutines(t *testing.T) {
	work, err := os.MkdirTemp("", "wasm") // short enough for a socket
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(work)
	socket := filepath.Join(work, "bridge")
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	metrics := make(chan []byte)
	mux := http.NewServeMux()
	mux.HandleFunc("POST /metrics", func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		metrics <- body
	})
	mux.HandleFunc("GET /peers", func(w http.ResponseWriter, _ *http.Request) {
		if body := <-metrics; string(body) != "{\"loss\":2}\n" {
			t.Errorf("the metrics are %q", body)
		}
		_, _ = io.WriteString(w, "["+strings.Repeat(`{"peer_id":"a"},`, 9999)+"{}]")
	})
	mux.HandleFunc("POST /dht/get", func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, `{"error":"not_found","detail":"no such key"}`, http.StatusNotFound)
	})
	server := &http.Server{Handler: mux}
	defer server.Close()
	go func() { _ = server.Serve(listener) }()

	build(t, "caller", work)
	out, err := run(t, sdk.Task{Name: "job", WorkDir: work, Socket: socket}, `{"module": "caller.wasm"}`)
	if want := "job 10000 no such key\n"; out != want || err != nil {
		t.Errorf("got %q, %v; want %q", out, err, want)
	}
}
