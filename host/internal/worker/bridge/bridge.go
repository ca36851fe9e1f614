// Package bridge serves the Job Bridge: the HTTP API through which one task
// reaches its own work folder and its job's peers, data and DHT keys.
package bridge

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/blobs"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

const (
	maxBody       = 2 << 20
	maxMetrics    = 64
	maxMetricName = 128
)

//go:embed openapi.json
var openAPI []byte

// A Job is the host's side of one task.
type Job interface {
	// Order waits for an order numbered above after.
	Order(ctx context.Context, after uint64) (uint64, json.RawMessage, error)
	Report(json.RawMessage)
	Metrics(map[string]float64)
	// Assigned returns the slices that the task has been given.
	Assigned() []api.Blob
	FetchBlob(ctx context.Context, b api.Blob, into *os.File) error

	Peers(context.Context) ([]api.Peer, error)
	Deliver(ctx context.Context, peer, name string, b api.Blob) error

	Put(ctx context.Context, key, subkey string, value any, ttl time.Duration) error
	Get(ctx context.Context, key string, latest bool) (json.Marshaler, error)
}

// Config describes one task's bridge.
type Config struct {
	Job     Job
	Dataset string // the name of the job's, if any
	Work    *os.Root
	Private string // a folder of the bridge's own, on the same file system
	Disk    int64  // the most that it may keep there or download; 0 for no cap
	Hosts   Hosts
	Hub     string // the Hugging Face endpoint
	Token   string // for the hub, if the task gives none

	Blobs *blobs.Store // keeps the hub's files, for Owner
	Owner string
	Meter *transfer.Meter
}

// A Bridge is one task's http.Handler.
type Bridge struct {
	Config
	mux       *http.ServeMux
	published *published
	inbox     inbox
	outage    atomic.Pointer[time.Time]
	commits   sync.Map // of the hub, by repository and revision
}

// New returns the bridge of one task.
func New(c Config) *Bridge {
	b := &Bridge{Config: c, mux: http.NewServeMux(), published: newPublished(c.Private, c.Disk)}
	for pattern, handler := range b.routes() {
		b.mux.Handle(pattern, handler)
	}
	b.mux.Handle("/", route(func(r *http.Request, _ struct{}) (any, error) {
		return nil, refuse("not_found", "no route %s %s; GET /openapi.json lists them", r.Method, r.URL.Path)
	}))
	return b
}

func (b *Bridge) routes() map[string]http.Handler {
	return map[string]http.Handler{
		"GET /openapi.json":       route(func(*http.Request, struct{}) (any, error) { return json.RawMessage(openAPI), nil }),
		"POST /resources/fetch":   route(b.fetch),
		"POST /resources/send":    route(b.send),
		"POST /resources/receive": http.HandlerFunc(b.receive),
		"POST /blobs":             route(b.publish),
		"DELETE /blobs/{digest}":  route(b.withdraw),
		"GET /rounds/order":       route(b.order),
		"POST /rounds/report":     route(b.report),
		"POST /metrics":           route(b.metrics),
		"GET /peers":              route(func(r *http.Request, _ struct{}) (any, error) { return b.Job.Peers(r.Context()) }),
		"POST /dht/put":           route(b.put),
		"POST /dht/get":           route(b.get),
	}
}

func (b *Bridge) ServeHTTP(w http.ResponseWriter, r *http.Request) { b.mux.ServeHTTP(w, r) }

func (b *Bridge) order(r *http.Request, _ struct{}) (any, error) {
	after, err := strconv.ParseUint("0"+r.URL.Query().Get("after"), 10, 64)
	if err != nil {
		return nil, refuse("bad_request", "after must be the number of an order")
	}
	number, order, err := b.Job.Order(r.Context(), after)
	return map[string]any{"number": number, "order": order}, err
}

func (b *Bridge) report(_ *http.Request, report json.RawMessage) (any, error) {
	// Checked here, where the task can be told, rather than dropped by the scheduler.
	if err := json.Unmarshal(report, new(api.Report)); err != nil {
		return nil, refuse("bad_request", "the report is malformed: %v", err)
	}
	b.Job.Report(report)
	return nil, nil
}

func (b *Bridge) metrics(_ *http.Request, values map[string]float64) (any, error) {
	if len(values) > maxMetrics {
		return nil, refuse("bad_request", "%d metrics were given; the limit is %d", len(values), maxMetrics)
	}
	for name := range values {
		if len(name) > maxMetricName {
			return nil, refuse("bad_request", "the name %.20q... is over the limit of %d bytes", name, maxMetricName)
		}
	}
	b.Job.Metrics(values)
	return nil, nil
}

// local turns a task's path into one within its work folder. The folder is an
// os.Root, so a link cannot lead out of it either.
func (b *Bridge) local(path string) (string, error) {
	inside := strings.TrimPrefix(path, b.Work.Name()+"/")
	if !filepath.IsLocal(inside) {
		return "", refuse("forbidden", "path %q is not inside the work folder", path)
	}
	return filepath.Clean(inside), nil
}

func refuse(code, format string, args ...any) error {
	return &api.Error{Code: code, Detail: fmt.Sprintf(format, args...)}
}

var statuses = map[string]int{
	"bad_request": http.StatusBadRequest, "forbidden": http.StatusForbidden,
	"not_found": http.StatusNotFound, "unavailable": http.StatusServiceUnavailable,
}

// route makes a handler of a function from a JSON body to a JSON answer.
func route[In any](handle func(*http.Request, In) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var in In
		var out any
		var err error
		if _, bodiless := any(in).(struct{}); !bodiless {
			err = decode(w, r, &in)
		}
		if err == nil {
			out, err = handle(r, in)
		}
		if err != nil {
			fail(w, err)
			return
		}
		if out == nil {
			out = struct{}{}
		}
		answer(w, http.StatusOK, out)
	})
}

func decode(w http.ResponseWriter, r *http.Request, into any) error {
	decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody))
	if err := decoder.Decode(into); err != nil {
		if _, large := errors.AsType[*http.MaxBytesError](err); large {
			return refuse("bad_request", "the body is over the limit of %d bytes", maxBody)
		}
		return refuse("bad_request", "the body is not the JSON that %s takes: %v", r.URL.Path, err)
	}
	return nil
}

func fail(w http.ResponseWriter, err error) {
	refusal, ok := errors.AsType[*api.Error](err)
	switch {
	case ok:
	case errors.Is(err, fs.ErrNotExist):
		refusal = &api.Error{Code: "not_found", Detail: err.Error()}
	case strings.Contains(err.Error(), "path escapes from parent"): // os.Root exports no error for it
		refusal = &api.Error{Code: "forbidden", Detail: err.Error()}
	default:
		refusal = &api.Error{Code: "unavailable", Detail: err.Error()}
	}
	answer(w, statuses[refusal.Code], refusal)
}

func answer(w http.ResponseWriter, status int, value any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // a task that has hung up needs no answer
}
