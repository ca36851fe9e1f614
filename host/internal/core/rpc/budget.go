package rpc

import (
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
)

// A budget is what one peer may have this host do, over all its streams.
type budget struct {
	streams int           // guarded by Endpoint.mu
	pace    *rate.Limiter // nil for this host itself

	mu            sync.Mutex
	running, size int
}

func (b *budget) take(size int) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.pace != nil && !b.pace.Allow():
		return fmt.Errorf("the peer is busy: the limit is %d calls a second", maxRate)
	case b.running >= maxRunning || b.size+size > maxRunningSize:
		return fmt.Errorf("the peer is busy: the limit is %d calls or %d MiB at once", maxRunning, maxRunningSize>>20)
	}
	b.running++
	b.size += size
	return nil
}

func (b *budget) release(size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.running--
	b.size -= size
}

func (e *Endpoint) openBudget(p peer.ID) (b *budget, done func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if b = e.budgets[p]; b == nil {
		b = &budget{pace: rate.NewLimiter(maxRate, maxRate)}
		e.budgets[p] = b
	}
	b.streams++
	return b, func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		if b.streams--; b.streams == 0 {
			delete(e.budgets, p)
		}
	}
}
