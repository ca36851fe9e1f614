// Package balancer spreads HTTP requests over replicas that come and go.
package balancer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hypha-host/hypha/host/internal/wait"
)

const (
	patience    = 2 * time.Minute // how long a request waits for a replica
	dialTimeout = 5 * time.Second
	penalty     = time.Second // how long a replica that failed is passed over
	maxReplay   = 1 << 20     // bodies up to this size can be sent again
	maxRetries  = 3
	maxRequests = 4096 // in progress or waiting
)

// A Balancer is the http.Handler in front of the replicas.
type Balancer struct {
	proxy    httputil.ReverseProxy
	requests atomic.Int64
	served   atomic.Int64

	mu       sync.Mutex
	backends []*Backend
	changed  wait.Cond // a backend has come, or has finished a request
}

// A Backend is one replica.
type Backend struct {
	balancer  *Balancer
	transport *http.Transport
	ctx       context.Context
	cancel    context.CancelFunc
	served    atomic.Int64

	busy     int
	lastUsed time.Time
	failedAt time.Time
	retired  bool
}

// New returns a balancer with no replica yet.
func New() *Balancer {
	b := new(Balancer)
	b.proxy = httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.RawQuery = "http", "replica", r.In.URL.RawQuery
		},
		Transport:  roundTripper(b.roundTrip),
		BufferPool: new(buffers),
		ErrorLog:   slog.NewLogLogger(slog.DiscardHandler, slog.LevelInfo),
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			status := http.StatusBadGateway
			if errors.Is(err, errNoReplica) {
				status = http.StatusServiceUnavailable
			}
			http.Error(w, err.Error(), status)
		},
	}
	return b
}

func (b *Balancer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	defer b.requests.Add(-1)
	if b.requests.Add(1) > maxRequests {
		http.Error(w, fmt.Sprintf("%d requests are already in progress", maxRequests), http.StatusServiceUnavailable)
		return
	}
	b.proxy.ServeHTTP(w, r)
}

// Served returns how many requests replicas have answered.
func (b *Balancer) Served() int64 { return b.served.Load() }

// Served returns how many requests this replica has answered.
func (r *Backend) Served() int64 { return r.served.Load() }

// unreached is a failure before any of a request was sent.
type unreached struct{ error }

// Add starts sending requests to a replica.
func (b *Balancer) Add(dial func(context.Context) (net.Conn, error)) *Backend {
	r := &Backend{balancer: b}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.transport = &http.Transport{
		MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute, DisableCompression: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			ctx, cancel := context.WithTimeout(r.ctx, dialTimeout)
			defer cancel()
			conn, err := dial(ctx)
			if err != nil {
				return nil, unreached{err}
			}
			return conn, nil
		},
	}
	b.change(func() { b.backends = append(b.backends, r) })
	return r
}

func (b *Balancer) change(f func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f()
	b.changed.Broadcast()
}

// Retire sends the replica no more requests, and waits for those that it has.
func (r *Backend) Retire(ctx context.Context) {
	b := r.balancer
	b.mu.Lock()
	defer b.mu.Unlock()
	for r.retired = true; r.busy > 0 && ctx.Err() == nil; {
		b.changed.Wait(ctx, &b.mu)
	}
}

// Remove forgets the replica, and cuts off the requests that it has.
func (r *Backend) Remove() {
	b := r.balancer
	b.change(func() { b.backends = slices.DeleteFunc(b.backends, func(other *Backend) bool { return other == r }) })
	r.cancel()
	r.transport.CloseIdleConnections()
}

// Close removes every replica.
func (b *Balancer) Close() {
	b.mu.Lock()
	all := slices.Clone(b.backends)
	b.mu.Unlock()
	for _, r := range all {
		r.Remove()
	}
}

var errNoReplica = fmt.Errorf("no replica was ready within %v; see `hypha job show`", patience)

// pick returns the least busy replica, and of equals the one that has rested longest.
func (b *Balancer) pick(ctx context.Context, deadline time.Time) (*Backend, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for now := time.Now(); now.Before(deadline) && ctx.Err() == nil; now = time.Now() {
		var best *Backend
		for _, r := range b.backends {
			if !r.retired && now.Sub(r.failedAt) > penalty &&
				(best == nil || r.busy < best.busy || r.busy == best.busy && r.lastUsed.Before(best.lastUsed)) {
				best = r
			}
		}
		if best != nil {
			best.busy++
			best.lastUsed = now
			return best, nil
		}
		brief, cancel := context.WithTimeout(ctx, penalty/4) // nothing announces the end of a penalty
		b.changed.Wait(brief, &b.mu)
		cancel()
	}
	return nil, cmp.Or(ctx.Err(), errNoReplica)
}

func (b *Balancer) roundTrip(req *http.Request) (*http.Response, error) {
	var body []byte
	replayable := req.Body == nil || req.ContentLength >= 0 && req.ContentLength <= maxReplay
	if req.Body != nil && replayable {
		var err error
		if body, err = io.ReadAll(req.Body); err != nil {
			return nil, err
		}
	}
	for retries, deadline := 0, time.Now().Add(patience); ; {
		r, err := b.pick(req.Context(), deadline)
		if err != nil {
			return nil, err
		}
		resp, err := r.roundTrip(req, body)
		if err == nil || req.Context().Err() != nil {
			return resp, err
		}
		if _, safe := errors.AsType[unreached](err); !safe {
			if retries++; !replayable || !idempotent(req) || retries > maxRetries {
				return nil, fmt.Errorf("the replica failed, and may have acted on the request: %w", err)
			}
		}
	}
}

func idempotent(r *http.Request) bool {
	return r.Header.Get("Idempotency-Key") != "" || slices.Contains([]string{
		http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete,
	}, r.Method)
}

// roundTrip counts the replica as busy until the reply has been read.
func (r *Backend) roundTrip(req *http.Request, body []byte) (*http.Response, error) {
	ctx, cancel := context.WithCancel(req.Context())
	stop := context.AfterFunc(r.ctx, cancel)
	done := sync.OnceFunc(func() {
		stop()
		cancel()
		r.balancer.change(func() { r.busy-- })
	})
	out := req.WithContext(ctx)
	if body != nil {
		// GetBody lets the transport try again when it knows that nothing was sent.
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
		out.Body, _ = out.GetBody()
	} else if req.Body != nil {
		out.Body = io.NopCloser(req.Body) // another replica may need it
	}
	resp, err := r.transport.RoundTrip(out)
	if err != nil {
		if req.Context().Err() == nil {
			r.balancer.change(func() { r.failedAt = time.Now() })
		}
		done()
		return nil, err
	}
	r.served.Add(1)
	r.balancer.served.Add(1)
	tracked := reply{resp.Body, done}
	resp.Body = tracked
	if socket, upgraded := tracked.ReadCloser.(io.Writer); upgraded {
		resp.Body = struct {
			reply
			io.Writer
		}{tracked, socket}
	}
	return resp, nil
}

type reply struct {
	io.ReadCloser
	done func()
}

func (r reply) Close() error {
	defer r.done()
	return r.ReadCloser.Close()
}

// buffers spares the proxy an allocation of 32 KiB for each reply.
type buffers struct{ pool sync.Pool }

const bufferSize = 32 << 10

func (b *buffers) Get() []byte {
	if buffer, ok := b.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (b *buffers) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }
