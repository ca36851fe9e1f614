package network

import (
	"cmp"
	"context"
	"errors"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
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
		s.Reset()
		return
	}
	id, handle, err := n.host.Mux().Negotiate(s)
	if err != nil {
		s.ResetWithError(p2p.StreamProtocolNegotiationFailed)
		return
	}
	if role := n.requiredRole(id); role != Anyone {
		if err := n.Check(n.ctx, s.Conn().RemotePeer(), role); err != nil {
			n.log.Debug("refused a stream", "protocol", id, "error", err)
			if errors.Is(err, ErrWrongRole) {
				s.ResetWithError(WrongRole)
			} else {
				s.ResetWithError(NotMember)
			}
			return
		}
	}
	if s.SetDeadline(time.Time{}) != nil || s.SetProtocol(id) != nil {
		s.ResetWithError(p2p.StreamResourceLimitExceeded)
		return
	}
	_ = handle(id, s) // libp2p's handlers never return an error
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
		if !n.begin() {
			s.Reset()
			return
		}
		defer n.tasks.Done()
		handler(s)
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

// Explain puts words to a stream's failure, if the other side's gate caused it.
func Explain(err error) error {
	var reset *p2p.StreamError
	switch {
	case !errors.As(err, &reset) || !reset.Remote:
	case reset.ErrorCode == NotMember:
		return errors.New("the peer does not accept this host as a member; run `hypha doctor`")
	case reset.ErrorCode == WrongRole:
		return errors.New("this host lacks the role that the peer requires")
	}
	return err
}

// Context ends when the network closes.
func (n *Network) Context() context.Context { return n.ctx }
