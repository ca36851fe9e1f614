// Package standin plays the host and the scheduler for tests of the training
// executors. Its tasks are goroutines, and its network is a folder.
package standin

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/zeebo/blake3"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A Network holds the blobs that its tasks publish.
type Network struct {
	// Fetching, if set before the first task starts, may delay or fail a fetch.
	Fetching func(context.Context, bridge.Blob) error

	tb  testing.TB
	dir string

	mu        sync.Mutex
	changed   *sync.Cond
	published map[string]int // by digest
	files     int
}

// NewNetwork returns a network whose tasks end with the test.
func NewNetwork(tb testing.TB) *Network {
	n := &Network{tb: tb, dir: tb.TempDir(), published: make(map[string]int)}
	n.changed = sync.NewCond(&n.mu)
	return n
}

// Add publishes a file that belongs to no task.
func (n *Network) Add(content []byte) bridge.Blob {
	n.tb.Helper()
	path := filepath.Join(n.tb.TempDir(), "blob")
	if err := os.WriteFile(path, content, 0o600); err != nil {
		n.tb.Fatal(err)
	}
	b, err := n.publish(path)
	if err != nil {
		n.tb.Fatal(err)
	}
	return b
}

// Read returns the content of a published blob.
func (n *Network) Read(b bridge.Blob) []byte {
	n.tb.Helper()
	content, err := os.ReadFile(filepath.Join(n.dir, b.Digest))
	if err != nil {
		n.tb.Fatal(err)
	}
	return content
}

// Has reports whether a blob is published.
func (n *Network) Has(b bridge.Blob) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.published[b.Digest] > 0
}

func (n *Network) publish(path string) (bridge.Blob, error) {
	f, err := os.Open(path)
	if err != nil {
		return bridge.Blob{}, err
	}
	defer f.Close()
	h := blake3.New()
	size, err := io.Copy(h, f)
	if err != nil {
		return bridge.Blob{}, err
	}
	b := bridge.Blob{Digest: hex.EncodeToString(h.Sum(nil)), Size: size}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.published[b.Digest]++
	return b, os.Rename(path, filepath.Join(n.dir, b.Digest))
}

// A Task is a running executor, and the bridge that it calls.
type Task struct {
	Dir string

	net    *Network
	order  bridge.Order
	number uint64
	report *bridge.Report
	ended  bool
	err    error
}

// Run is the method of an [sdk.Executor].
type Run func(context.Context, sdk.Task) error

// Start starts a task, with the JSON of an [executor] table or "".
func (n *Network) Start(run Run, role sdk.Role, settings string) *Task {
	t := &Task{Dir: n.tb.TempDir(), net: n}
	ctx, stop := context.WithCancel(sdk.WithOutput(bridge.WithTransport(context.Background(), t), n.tb.Output(), n.tb.Output()))
	go func() {
		err := run(ctx, sdk.Task{Role: role, WorkDir: t.Dir, Settings: json.RawMessage(settings)})
		n.change(func() { t.ended, t.err = true, err })
	}()
	n.tb.Cleanup(func() {
		stop()
		_ = t.Wait() // tests that care have asked
	})
	return t
}

func (n *Network) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
	n.changed.Broadcast()
}

// Tell gives the task a copy of an order.
func (t *Task) Tell(o bridge.Order) {
	var copied bridge.Order
	data, err := json.Marshal(o)
	if err := errors.Join(err, json.Unmarshal(data, &copied)); err != nil {
		t.net.tb.Fatal(err)
	}
	t.net.change(func() { t.order, t.number = copied, t.number+1 })
}

// Until waits for a report that satisfies ok, and fails the test if the task
// ends first.
func (t *Task) Until(ok func(bridge.Report) bool) bridge.Report {
	t.net.tb.Helper()
	t.net.mu.Lock()
	defer t.net.mu.Unlock()
	for t.report == nil || !ok(*t.report) {
		if t.ended {
			t.net.tb.Fatalf("the task ended early: %v", t.err)
		}
		t.net.changed.Wait()
	}
	return *t.report
}

// Wait returns the task's result.
func (t *Task) Wait() error {
	t.net.mu.Lock()
	defer t.net.mu.Unlock()
	for !t.ended {
		t.net.changed.Wait()
	}
	return t.err
}

// RoundTrip serves the task's bridge.
func (t *Task) RoundTrip(r *http.Request) (*http.Response, error) {
	defer r.Body.Close()
	w := httptest.NewRecorder()
	answer, err := t.answer(r)
	if err != nil {
		w.WriteHeader(http.StatusServiceUnavailable)
		answer = bridge.Error{Code: "unavailable", Detail: err.Error()}
	}
	if err := json.NewEncoder(w).Encode(answer); err != nil {
		return nil, err
	}
	return w.Result(), nil
}

func (t *Task) answer(r *http.Request) (any, error) {
	var body struct {
		bridge.Report
		Path string
		Blob bridge.Blob
	}
	if err := json.NewDecoder(r.Body).Decode(&body); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	switch r.URL.Path {
	case "/rounds/order":
		after, err := strconv.ParseUint(r.URL.Query().Get("after"), 10, 64)
		if err != nil {
			return nil, err
		}
		return t.nextOrder(r.Context(), after)
	case "/rounds/report":
		t.net.change(func() { t.report = &body.Report })
		return nil, nil
	case "/blobs":
		return t.net.publish(filepath.Join(t.Dir, body.Path))
	case "/resources/fetch":
		return t.fetch(r.Context(), body.Blob)
	}
	return nil, t.net.withdraw(strings.TrimPrefix(r.URL.Path, "/blobs/"))
}

func (t *Task) nextOrder(ctx context.Context, after uint64) (any, error) {
	defer context.AfterFunc(ctx, func() { t.net.change(func() {}) })()
	t.net.mu.Lock()
	defer t.net.mu.Unlock()
	for t.number <= after && ctx.Err() == nil {
		t.net.changed.Wait()
	}
	return map[string]any{"number": t.number, "order": t.order}, ctx.Err()
}

func (t *Task) fetch(ctx context.Context, b bridge.Blob) ([]bridge.File, error) {
	n := t.net
	if n.Fetching != nil {
		if err := n.Fetching(ctx, b); err != nil {
			return nil, err
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.files++
	name := fmt.Sprint("fetched-", n.files)
	return []bridge.File{{Path: name, Size: b.Size}}, os.Link(filepath.Join(n.dir, b.Digest), filepath.Join(t.Dir, name))
}

func (n *Network) withdraw(digest string) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.published[digest]--; n.published[digest] > 0 {
		return nil
	}
	return os.Remove(filepath.Join(n.dir, digest))
}
