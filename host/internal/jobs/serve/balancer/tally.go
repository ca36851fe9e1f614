package balancer

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Requests are the figures of a job's URL.
type Requests struct {
	Total   int64   `json:"total"`   // that were let in, and have ended
	Errors  int64   `json:"errors"`  // of those, with a status from 500 or a reply that was cut off
	Refused int64   `json:"refused"` // that were not let in
	Active  int64   `json:"active"`
	Latency Latency `json:"latency"`
}

// Latency is the seconds until a reply begins, so a long stream is not a slow one.
type Latency struct {
	P50 float64 `json:"p50"` // these three, of recent requests
	P95 float64 `json:"p95"`
	P99 float64 `json:"p99"`
	Sum float64 `json:"sum"` // of all
}

// recent is enough requests for ten to lie above the 99th percentile.
const recent = 1000

type tally struct {
	active atomic.Int64

	mu      sync.Mutex
	sums    Requests
	seconds [recent]float64 // a ring
}

func (t *tally) end(latency time.Duration, failed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.active.Add(-1)
	t.seconds[t.sums.Total%recent] = latency.Seconds()
	t.sums.Total++
	t.sums.Latency.Sum += latency.Seconds()
	if failed {
		t.sums.Errors++
	}
}

// Requests returns the figures so far.
func (b *Balancer) Requests() Requests {
	t := &b.tally
	t.mu.Lock()
	r, seconds := t.sums, slices.Clone(t.seconds[:min(t.sums.Total, recent)])
	r.Active = t.active.Load()
	t.mu.Unlock()
	if slices.Sort(seconds); len(seconds) > 0 {
		at := func(share float64) float64 { return seconds[int(math.Ceil(share*float64(len(seconds))))-1] }
		r.Latency.P50, r.Latency.P95, r.Latency.P99 = at(0.5), at(0.95), at(0.99)
	}
	return r
}
