package carrier

import (
	"errors"
	"sync/atomic"
)

const (
	// maxHeld bounds the requests and responses in hand, over all callers.
	maxHeld = 128 << 20
	// freeBytes of each call are not counted, so that large ones cannot keep out
	// the usual ones. The host's limit on streams bounds these.
	freeBytes = 4 << 10
)

var errBusy = errors.New("limit reached: this node has too many large calls in hand; try again")

// A budget is the bytes that callers make a node hold.
type budget struct{ held atomic.Int64 }

// A charge is one call's part of a budget. Without a budget, all is free.
type charge struct {
	budget *budget
	bytes  int
}

func (c *charge) counted() int64 { return int64(max(c.bytes-freeBytes, 0)) }

func (c *charge) add(bytes int) error {
	before := c.counted()
	c.bytes += bytes
	more := c.counted() - before
	if more > 0 && c.budget != nil && c.budget.held.Add(more) > maxHeld {
		c.budget.held.Add(-more)
		c.bytes -= bytes
		return errBusy
	}
	return nil
}

func (c *charge) release() {
	if n := c.counted(); n > 0 {
		c.budget.held.Add(-n)
	}
}
