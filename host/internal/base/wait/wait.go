// Package wait has the three ways in which the host's goroutines wait: for a
// time, for work, and for a change.
package wait

import (
	"context"
	"sync"
	"time"
)

// Sleep waits for d or until ctx ends, and reports whether ctx is still alive.
func Sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}

// A Bell tells one goroutine that it has work. Rings that it has not yet heard
// count as one.
type Bell chan struct{}

// NewBell returns a silent bell.
func NewBell() Bell { return make(Bell, 1) }

// Ring never blocks.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Wait waits for a ring, and reports whether it came before ctx ended.
func (b Bell) Wait(ctx context.Context) bool {
	select {
	case <-b:
		return true
	case <-ctx.Done():
		return false
	}
}

// A Cond is a sync.Cond whose wait a context can end. The zero value is ready,
// and the lock that guards the condition also guards the Cond.
type Cond struct{ next chan struct{} }

// Broadcast wakes all who wait. The caller holds the lock.
func (c *Cond) Broadcast() {
	if c.next != nil {
		close(c.next)
		c.next = nil
	}
}

// Wait lets go of held until the next Broadcast, and reports whether that came
// before ctx ended.
func (c *Cond) Wait(ctx context.Context, held sync.Locker) bool {
	if c.next == nil {
		c.next = make(chan struct{})
	}
	next := c.next
	held.Unlock()
	defer held.Lock()
	select {
	case <-next:
		return true
	case <-ctx.Done():
		return false
	}
}
