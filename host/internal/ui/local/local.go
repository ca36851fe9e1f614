// Package local marks a host as one of the private network of `job run --local`.
// Its jobs are the user's own: they get the user's environment and files, and
// do not resume by themselves. The mark travels in the context of host.Start,
// which keeps it out of the exported API.
package local

import (
	"context"
	"errors"
)

// ErrTaken says that another local job holds the state in an output folder.
var ErrTaken = errors.New("another job is writing its results to that folder; give this one another --out, or wait until that one has ended")

// A Host is one of such a network.
type Host struct {
	Number, Workers int               // the workers share the machine's GPUs by these
	Datasets        map[string]string // folders to serve, by name
}

type key struct{}

// With returns a context for starting h.
func With(ctx context.Context, h Host) context.Context { return context.WithValue(ctx, key{}, &h) }

// From returns the Host that With gave ctx, or nil.
func From(ctx context.Context) *Host {
	h, _ := ctx.Value(key{}).(*Host)
	return h
}
