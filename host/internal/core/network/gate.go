package network

import (
	"cmp"
	"errors"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/hypha-host/hypha/host/internal/base/panics"
)

// The codes with which the gate resets a stream.
const (
	NotMember p2p.StreamErrorCode = 0x4801
	WrongRole p2p.StreamErrorCode = 0x4802
)

// A gate keeps each protocol to the peers that have its role.
type gate struct {
	*node
	contacts *contacts

	mu       sync.RWMutex
	required map[protocol.ID]Role
}

// admit takes every incoming stream, those of libp2p's own protocols included,
// so a protocol is for members only unless Handle was told otherwise.
func (g *gate) admit(s p2p.Stream) {
	if s.SetDeadline(time.Now().Add(exchangeTimeout)) != nil {
		_ = s.Reset()
		return
	}
	id, handle, err := g.host.Mux().Negotiate(s)
	if err != nil {
		_ = s.ResetWithError(p2p.StreamProtocolNegotiationFailed)
		return
	}
	if code := g.refuse(s.Conn().RemotePeer(), id); code != p2p.StreamNoError {
		_ = s.ResetWithError(code)
		return
	}
	if s.SetDeadline(time.Time{}) != nil || s.SetProtocol(id) != nil {
		_ = s.ResetWithError(p2p.StreamResourceLimitExceeded)
		return
	}
	// libp2p's handlers never return an error.
	if panics.Contain(g.log, string(id), func() { _ = handle(id, s) }) != nil {
		_ = s.Reset()
	}
}

// refuse returns the reason why p may not use a protocol, if there is one.
func (g *gate) refuse(p peer.ID, id protocol.ID) p2p.StreamErrorCode {
	role := g.requiredRole(id)
	if role == Anyone {
		if !g.contacts.mayGreet(p) {
			return p2p.StreamRateLimited
		}
		return p2p.StreamNoError
	}
	err := g.contacts.Check(g.Context(), p, role)
	if err == nil {
		return p2p.StreamNoError
	}
	g.log.Debug("refused a stream", "protocol", id, "error", err)
	if errors.Is(err, ErrWrongRole) {
		return WrongRole
	}
	return NotMember
}

func (g *gate) requiredRole(id protocol.ID) Role {
	g.mu.RLock()
	defer g.mu.RUnlock()
	return cmp.Or(g.required[id], Member)
}

// Handle serves a protocol to the peers that have a role. Close waits for
// handlers, which must return once their stream fails.
func (g *gate) Handle(id protocol.ID, from Role, handler p2p.StreamHandler) {
	if g.cfg.Open {
		return
	}
	g.mu.Lock()
	g.required[id] = from
	g.mu.Unlock()
	g.host.SetStreamHandler(id, func(s p2p.Stream) {
		if !g.tasks.Do(func() { handler(s) }) {
			_ = s.Reset()
		}
	})
}

// Protocols returns all that the host serves, with the role that each requires.
func (g *gate) Protocols() map[protocol.ID]Role {
	roles := map[protocol.ID]Role{}
	for _, id := range g.host.Mux().Protocols() {
		roles[id] = g.requiredRole(id)
	}
	return roles
}

// Explain puts plain words to a stream's failure, where it can.
func Explain(err error) error {
	var reset *p2p.StreamError
	switch {
	case errors.As(err, new(*p2p.ConnError)):
		return errors.New("the connection closed")
	case !errors.As(err, &reset) || !reset.Remote:
	case reset.ErrorCode == NotMember:
		return errors.New("the peer does not accept this host as a member; run `hypha doctor`")
	case reset.ErrorCode == WrongRole:
		return errors.New("this host lacks the role that the peer requires")
	}
	return err
}
