package plugin

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hypha-host/hypha/executors/process"
	"github.com/hypha-host/hypha/executors/wasm"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/plugins/norm"
	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/sdk"
)

var (
	stock    = []sdk.Plugin{cheapest.Plugin(), profit.Plugin(), norm.Plugin(), process.Plugin(), wasm.Plugin()}
	allKinds = []Kind{Strategy, Arbiter, Executor}
	runtimes = []string{"process", "wasm"}

	// scratch holds what is built or compiled once for all tests.
	scratch string

	// The race detector makes wazero's compiler many times slower, so the
	// tests leave large modules to programs that are built without it.
	raceDetector bool
)

func TestMain(m *testing.M) {
	ServeChild(stock)
	var err error
	if scratch, err = os.MkdirTemp("", "plugin-test"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

var building sync.Mutex

// build returns the path of a Go package built as "process", "wasm" or "command".
func build(t testing.TB, pkg, form string) string {
	t.Helper()
	building.Lock()
	defer building.Unlock()
	out := filepath.Join(scratch, filepath.Base(pkg)+"."+form)
	if _, err := os.Stat(out); err == nil {
		return out
	}
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", out)
	if form != "process" {
		cmd.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm")
	}
	if form == "wasm" {
		cmd.Args = append(cmd.Args, "-buildmode=c-shared")
	}
	cmd.Args = append(cmd.Args, pkg)
	if text, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, text)
	}
	return out
}

var precompiling sync.Once

func unruly(t testing.TB, form string) []byte {
	path := build(t, "./testdata/unruly", form)
	if form == "wasm" {
		precompiling.Do(func() {
			cache := filepath.Join(scratch, "cache", "wasm")
			if text, err := exec.Command("go", "test", "-vet=off", "./testdata/precompile", "-args", path, cache).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, text)
			}
		})
	}
	return read(t, path)
}

func read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type fields = map[string]any

// install writes the folder of a validator, or of what extra makes it.
func install(t testing.TB, dir, name, runtime string, content []byte, extra fields) {
	t.Helper()
	m := fields{"name": name, "kind": "validator", "sdk": 1, "runtime": runtime, "file": "program", "limits": fields{"timeout": "1m"}}
	maps.Copy(m, extra)
	data, err := json.Marshal(m)
	must(t, err)
	must(t, os.MkdirAll(filepath.Join(dir, name), 0o700))
	if content != nil {
		must(t, os.WriteFile(filepath.Join(dir, name, "program"), content, 0o600))
	}
	must(t, os.WriteFile(filepath.Join(dir, name, "plugin.json"), data, 0o600))
}

func load(t testing.TB, cfg Config) *Set {
	t.Helper()
	s, err := tryLoad(t, cfg)
	must(t, err)
	return s
}

func tryLoad(t testing.TB, cfg Config) (*Set, error) {
	cfg.CacheDir = filepath.Join(scratch, "cache")
	s, err := Load(t.Context(), cfg)
	if err == nil {
		t.Cleanup(func() { must(t, s.Close()) })
	}
	return s, err
}

func ask(t testing.TB, s *Set, key string, value ...byte) error {
	return s.Validate(t.Context(), []sdk.Record{{Subject: sdk.SubjectRecord, Key: key, Value: value}})[0]
}

func wantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got the error %v; want one with %q", err, part)
		}
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never happened that %s", what)
		}
	}
}

func info(s *Set, name string) Info {
	for _, info := range s.List() {
		if info.Name == name {
			return info
		}
	}
	return Info{}
}

// logBook is a log that a test can read while it is written.
type logBook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBook) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBook) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return fmt.Sprint(&b.text)
}

func (b *logBook) logger() *slog.Logger { return slog.New(slog.NewTextHandler(b, nil)) }
