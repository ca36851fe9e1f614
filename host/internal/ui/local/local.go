// Package seat marks a host as one of the private network of `job run --local`.
// Its jobs are the user's own: they get the user's environment and files, and
// do not resume by themselves. The mark travels in the context of host.Start,
// which keeps it out of the exported API.
package seat

import "context"

// A Seat is a host's place in such a network.
type Seat struct {
	Number, Workers int               // the workers share the machine's GPUs by these
	Datasets        map[string]string // folders to serve, by name
}

type key struct{}

// With returns a context for starting the host in s.
func With(ctx context.Context, s Seat) context.Context { return context.WithValue(ctx, key{}, &s) }

// From returns the seat that With gave ctx, or nil.
func From(ctx context.Context) *Seat {
	s, _ := ctx.Value(key{}).(*Seat)
	return s
}
