// Package rpc carries control calls between hosts, as JSON.
//
// All calls from one host to another share one long-lived stream that carries
// no bulk data. A call is sent at most once: after a failure to reach the
// peer, it is for the caller to know whether trying again is safe.
package rpc

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

// Protocol is the libp2p protocol that carries every method.
const Protocol = "/hypha/rpc/1"

// The limits on each peer.
const (
	MaxMessageSize = 4 << 20
	maxRate        = 10_000 // calls and notifications a second, after a burst of as many
	maxRunning     = 1024
	maxRunningSize = 64 << 20
	queueLength    = 1024 // frames waiting to be sent
)

// ErrClosed is returned by calls on, or interrupted by, a closed Endpoint.
var ErrClosed = errors.New("the host is shutting down")

// NoMethod begins the error of every release for a method that it lacks.
const NoMethod = "this host does not serve"

// A RemoteError is the peer's own refusal, as against a failure to reach it.
type RemoteError struct{ Text string }

func (e *RemoteError) Error() string { return e.Text }

// A Method names a call, its types, and the role that a caller must have.
type Method[Req, Resp any] struct {
	Name string
	From network.Role
}

type handler struct {
	from network.Role
	run  func(ctx context.Context, from peer.ID, body []byte) ([]byte, error)
}

// An Endpoint makes and serves a host's calls.
type Endpoint struct {
	net   *network.Network
	tasks *network.Group

	mu       sync.Mutex
	handlers map[string]handler
	links    map[peer.ID]*link
	budgets  map[peer.ID]*budget
	own      budget // for notifications to oneself
}

// New starts serving calls on n.
func New(n *network.Network) *Endpoint {
	e := &Endpoint{
		net:      n,
		tasks:    network.NewGroup(n.Context()),
		handlers: map[string]handler{},
		links:    map[peer.ID]*link{},
		budgets:  map[peer.ID]*budget{},
	}
	n.Handle(Protocol, network.Member, e.serve)
	return e
}

// Close cancels all calls in both directions, and waits for the handlers.
func (e *Endpoint) Close() {
	e.net.Host().RemoveStreamHandler(Protocol)
	e.tasks.Close()
}

// Methods returns all that are served, with the role that each requires.
func (e *Endpoint) Methods() map[string]network.Role {
	e.mu.Lock()
	defer e.mu.Unlock()
	roles := make(map[string]network.Role, len(e.handlers))
	for name, h := range e.handlers {
		roles[name] = h.from
	}
	return roles
}

// Handle serves the method. The handler's context ends when the caller gives up.
func (m Method[Req, Resp]) Handle(e *Endpoint, f func(ctx context.Context, from peer.ID, req Req) (Resp, error)) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if _, taken := e.handlers[m.Name]; taken || m.From == "" || len(m.Name) > 255 {
		panic(fmt.Sprintf("rpc: method %q needs a role, and a short name of its own", m.Name))
	}
	e.handlers[m.Name] = handler{m.From, func(ctx context.Context, from peer.ID, body []byte) ([]byte, error) {
		var req Req
		if err := json.Unmarshal(body, &req); err != nil {
			return nil, fmt.Errorf("malformed request: %w", err)
		}
		resp, err := f(ctx, from, req)
		if err != nil {
			return nil, err
		}
		return encode(resp)
	}}
}

// Call runs the method on a peer, which may be this host. A refusal is a *RemoteError.
func (m Method[Req, Resp]) Call(ctx context.Context, e *Endpoint, to peer.ID, req Req) (Resp, error) {
	var resp Resp
	body, err := encode(req)
	if err != nil {
		return resp, fmt.Errorf("%s: %w", m.Name, err)
	}
	reply, err := e.call(ctx, to, frame{kind: kindCall, method: m.Name, body: body})
	switch {
	case err != nil:
	case reply.kind == kindResult:
		err = json.Unmarshal(reply.body, &resp)
	case reply.kind == kindRefusal:
		return resp, &RemoteError{Text: printable.Brief(string(reply.body))}
	default:
		err = errors.New(printable.Brief(string(reply.body)))
	}
	if err != nil {
		return resp, fmt.Errorf("%s: %w", m.Name, err)
	}
	return resp, nil
}

// Notify runs the method on a peer if it can. It never blocks, and
// notifications may be handled in any order.
func (m Method[Req, Resp]) Notify(e *Endpoint, to peer.ID, req Req) {
	body, err := encode(req)
	if err != nil {
		e.net.Logger().Warn("dropping a notification", "method", m.Name, "error", err)
		return
	}
	f := frame{kind: kindNotice, method: m.Name, body: body}
	if to == e.net.ID() {
		e.notifySelf(f)
	} else if l := e.link(to, false); l != nil {
		l.offer(f)
	}
}

func encode(v any) ([]byte, error) {
	body, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return body, checkSize(len(body))
}

func (e *Endpoint) call(ctx context.Context, to peer.ID, f frame) (frame, error) {
	if err := ctx.Err(); err != nil {
		return frame{}, err
	}
	if to == e.net.ID() {
		return e.callSelf(ctx, f)
	}
	l := e.link(to, true)
	if l == nil {
		return frame{}, ErrClosed
	}
	return l.call(ctx, f)
}

// callSelf runs the handler in the background, so that, as with any other
// peer, the caller can give up on one that does not return.
func (e *Endpoint) callSelf(ctx context.Context, f frame) (frame, error) {
	handling, cancel := context.WithCancel(e.tasks.Context())
	defer cancel()
	replies := make(chan frame, 1)
	if !e.tasks.Go(func() { replies <- e.dispatch(handling, e.net.ID(), f) }) {
		return frame{}, ErrClosed
	}
	select {
	case reply := <-replies:
		return reply, nil
	case <-ctx.Done():
		return frame{}, ctx.Err()
	}
}

func (e *Endpoint) notifySelf(f frame) {
	if e.own.take(len(f.body)) == nil {
		e.tasks.Go(func() {
			defer e.own.release(len(f.body))
			e.dispatch(e.tasks.Context(), e.net.ID(), f)
		})
	}
}
