// Package balancer spreads HTTP requests over replicas that come and go.
// Through it, a server behaves as it does when it is called directly.
package balancer

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"net/http/httputil"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
)

const (
	patience    = 2 * time.Minute // how long a request waits for a replica
	dialTimeout = 5 * time.Second
	penalty     = time.Second // how long a replica that could not be reached is passed over
)

// A Balancer is the http.Handler in front of the replicas.
type Balancer struct {
	proxy  httputil.ReverseProxy
	cookie string
	tally  tally
	served atomic.Int64

	mu       sync.Mutex
	backends []*Backend
	changed  wait.Cond // a backend has come or gone, finished a request or changed its health
}

// A Backend is one replica.
type Backend struct {
	balancer  *Balancer
	id        string // in the cookie
	connect   func(context.Context) (net.Conn, error)
	transport *http.Transport
	ctx       context.Context
	cancel    context.CancelFunc
	served    atomic.Int64
	answers   atomic.Int64 // replies begun, with a status below 500
	traffic   atomic.Int64 // bytes of uploads and replies

	busy     int
	lastUsed time.Time
	failedAt time.Time
	health   Health
	retired  bool
}

// New returns a balancer with no replica yet. A cookie of the given name,
// unless that is "", keeps each client on its replica.
func New(cookie string) *Balancer {
	b := &Balancer{cookie: cookie}
	b.proxy = newProxy(b.roundTrip)
	return b
}

// Served returns how many requests replicas have answered.
func (b *Balancer) Served() int64 { return b.served.Load() }

// Served returns how many requests this replica has answered.
func (r *Backend) Served() int64 { return r.served.Load() }

// Add starts sending requests to a replica.
func (b *Balancer) Add(dial func(context.Context) (net.Conn, error)) *Backend {
	r := &Backend{balancer: b, id: rand.Text(), connect: dial}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	r.transport = &http.Transport{
		MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute, DisableCompression: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) { return r.dial(r.ctx) },
	}
	b.change(func() { b.backends = append(b.backends, r) })
	return r
}

// unreached is a failure to connect.
type unreached struct{ error }

func (u unreached) Unwrap() error { return u.error }

func (r *Backend) dial(ctx context.Context) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := r.connect(ctx)
	if err != nil {
		return nil, unreached{err}
	}
	return conn, nil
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

// pick waits until choose finds a replica, and counts that as busy.
func (b *Balancer) pick(ctx context.Context, deadline time.Time, own string, failed *Backend) (*Backend, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for now := time.Now(); now.Before(deadline) && ctx.Err() == nil; now = time.Now() {
		if r := b.choose(now, own, failed); r != nil {
			r.busy++
			r.lastUsed = now
			return r, nil
		}
		brief, cancel := context.WithTimeout(ctx, penalty/4) // nothing announces the end of a penalty
		b.changed.Wait(brief, &b.mu)
		cancel()
	}
	return nil, cmp.Or(ctx.Err(), errNoReplica)
}

// choose returns the client's own replica, or nil while that is only held up.
// Otherwise it takes the least busy, and of equals the one that has rested
// longest. The one that has failed this request comes last.
func (b *Balancer) choose(now time.Time, own string, failed *Backend) (best *Backend) {
	for _, r := range b.backends {
		free := r.health == Well && now.Sub(r.failedAt) > penalty
		switch {
		case r.retired || r.health > Busy:
		case r.id == own && free:
			return r
		case r.id == own:
			return nil
		case !free:
		case best == nil || best == failed:
			best = r
		case r != failed && (r.busy < best.busy || r.busy == best.busy && r.lastUsed.Before(best.lastUsed)):
			best = r
		}
	}
	return best
}
