package network

import (
	"cmp"
	"errors"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// The codes with which the gate resets a stream.
const (
	NotMember p2p.StreamErrorCode = 0x4801
	WrongRole p2p.StreamErrorCode = 0x4802
)

// gate takes every incoming stream, those of libp2p's own protocols included,
// so a protocol is for members only unless Handle was told otherwise.
func (n *Network) gate(s p2p.Stream) {
	if s.SetDeadline(time.Now().Add(exchangeTimeout)) != nil {
		_ = s.Reset()
		return
	}
	id, handle, err := n.host.Mux().Negotiate(s)
	if err != nil {
		_ = s.ResetWithError(p2p.StreamProtocolNegotiationFailed)
		return
	}
	if code := n.refuse(s.Conn().RemotePeer(), id); code != p2p.StreamNoError {
		_ = s.ResetWithError(code)
		return
	}
	if s.SetDeadline(time.Time{}) != nil || s.SetProtocol(id) != nil {
		_ = s.ResetWithError(p2p.StreamResourceLimitExceeded)
		return
	}
	_ = handle(id, s) // libp2p's handlers never return an error
}

// refuse returns the reason why p may not use a protocol, if there is one.
func (n *Network) refuse(p peer.ID, id protocol.ID) p2p.StreamErrorCode {
	role := n.requiredRole(id)
	if role == Anyone {
		n.mu.Lock()
		defer n.mu.Unlock()
		if !n.contact(p).greetings.Allow() {
			return p2p.StreamRateLimited
		}
		return p2p.StreamNoError
	}
	err := n.Check(n.Context(), p, role)
	if err == nil {
		return p2p.StreamNoError
	}
	n.log.Debug("refused a stream", "protocol", id, "error", err)
	if errors.Is(err, ErrWrongRole) {
		return WrongRole
	}
	return NotMember
}

func (n *Network) requiredRole(id protocol.ID) Role {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return cmp.Or(n.required[id], Member)
}

// Handle serves a protocol to the peers that have a role. Close waits for
// handlers, which must return once their stream fails.
func (n *Network) Handle(id protocol.ID, from Role, handler p2p.StreamHandler) {
	if n.cfg.Open {
		return
	}
	n.mu.Lock()
	n.required[id] = from
	n.mu.Unlock()
	n.host.SetStreamHandler(id, func(s p2p.Stream) {
		if !n.tasks.Do(func() { handler(s) }) {
			_ = s.Reset()
		}
	})
}

// Protocols returns all that the host serves, with the role that each requires.
func (n *Network) Protocols() map[protocol.ID]Role {
	roles := map[protocol.ID]Role{}
	for _, id := range n.host.Mux().Protocols() {
		roles[id] = n.requiredRole(id)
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
