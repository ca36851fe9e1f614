package network

import (
	"context"
	"sync"
)

// A Group owns the work of a service. It differs from a sync.WaitGroup in that
// work may arrive while it closes, as streams do, and is then turned away.
type Group struct {
	ctx    context.Context
	cancel context.CancelFunc
	mu     sync.RWMutex // orders the start of work with Cancel
	work   sync.WaitGroup
}

// NewGroup returns a group that takes work until it is closed, or parent ends.
func NewGroup(parent context.Context) *Group {
	g := new(Group)
	g.ctx, g.cancel = context.WithCancel(parent)
	return g
}

// Context ends when the group stops taking work.
func (g *Group) Context() context.Context { return g.ctx }

// Do runs f, or reports false if it is too late.
func (g *Group) Do(f func()) bool {
	if !g.begin() {
		return false
	}
	defer g.work.Done()
	f()
	return true
}

// Go is Do in a new goroutine.
func (g *Group) Go(f func()) bool {
	if !g.begin() {
		return false
	}
	go func() {
		defer g.work.Done()
		f()
	}()
	return true
}

func (g *Group) begin() bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.work.Add(1)
	return true
}

// Cancel ends the group's context without waiting.
func (g *Group) Cancel() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cancel()
}

// Close ends the group's context, and waits for its work.
func (g *Group) Close() {
	g.Cancel()
	g.work.Wait()
}
