// Package group ties goroutines to the lifetime of their owner.
package group

import (
	"context"
	"sync"
)

// A Group differs from a sync.WaitGroup in that work may arrive while it
// closes, as streams from the network do, and is then turned away.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc
	mu     sync.RWMutex
	wg     sync.WaitGroup
}

// New returns an open group.
func New() *Group {
	g := new(Group)
	g.ctx, g.cancel = context.WithCancel(context.Background())
	return g
}

// Context ends when the group closes.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs f in a goroutine, or reports false if the group has closed.
func (g *Group) Go(f func()) bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.wg.Go(f)
	return true
}

// Cancel closes the group without waiting for it.
func (g *Group) Cancel() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cancel()
}

// Close closes the group and waits for its goroutines.
func (g *Group) Close() {
	g.Cancel()
	g.wg.Wait()
}
