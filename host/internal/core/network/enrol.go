package network

import (
	"context"
	"errors"
	"fmt"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/hypha-host/hypha/host/internal/membership"
	"github.com/hypha-host/hypha/host/internal/printable"
	"github.com/hypha-host/hypha/host/internal/statefile"
	"github.com/hypha-host/hypha/host/internal/wait"
)

const enrolProtocol = "/hypha/enrol/1"

type enrolment struct {
	Secret membership.Secret `json:"secret"`
}

type grant struct {
	Certificate []byte `json:"certificate,omitempty"`
	Refusal     string `json:"refusal,omitempty"`
}

func newGrant(der []byte, err error) grant {
	if err != nil {
		return grant{Refusal: err.Error()}
	}
	return grant{Certificate: der}
}

// loadMembership reads the store, and returns the token if one must be spent.
func (n *Network) loadMembership() (*membership.Token, error) {
	card, err := n.store.Card()
	if err != nil {
		return nil, err
	}
	if n.cfg.Open && (card != nil || n.cfg.Join != "") {
		return nil, errors.New("a member of a network cannot also be --open; give the open host a --state of its own")
	}
	if n.cfg.Join != "" {
		token, err := membership.ParseToken(n.cfg.Join)
		switch {
		case err != nil:
			return nil, err
		case card != nil && card.Root != token.Root:
			return nil, fmt.Errorf("this host belongs to network %s, and the token is for %s; join with another --state", card.Root, token.Root)
		case token.Authority == n.id:
			return nil, errors.New("this host issued the token; use it on another machine, or with another --state")
		case card == nil || card.Invitation != token.Secret.Name():
			n.root = &token.Root
			return &token, n.loadRevocations()
		}
	}
	if card == nil {
		return nil, nil
	}
	n.root = &card.Root
	if card.Authority == n.id {
		if n.authority, err = n.store.Authority(); err != nil {
			return nil, err
		}
	}
	n.card = *card
	n.certificate, err = n.root.Verify(card.Certificate, n.id, n.cfg.Now())
	if n.authority != nil && errors.Is(err, membership.ErrExpired) {
		err = n.renew()
	}
	if err != nil {
		return nil, fmt.Errorf("%w; if the clock is right, join again with --join and a new token from `hypha net invite`", err)
	}
	return nil, n.loadRevocations()
}

// Certificate returns this host's, which is zero without membership.
func (n *Network) Certificate() membership.Certificate {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.certificate
}

// enrol spends a token, waiting for the authority for as long as ctx allows.
// The token names the authority's key, so the secret can reach nobody else.
func (n *Network) enrol(ctx context.Context, token membership.Token) error {
	var reply grant
	for attempt := 0; ; attempt++ {
		n.host.Peerstore().AddAddrs(token.Authority, token.Addrs, peerstore.TempAddrTTL)
		err := n.ask(ctx, n.dial, token.Authority, enrolProtocol, enrolment{token.Secret}, &reply)
		n.disconnect(token.Authority) // this connection began as a stranger's
		if err == nil {
			break
		}
		if attempt == 0 {
			n.log.Warn("cannot reach the host that issued the token; will keep trying. Is it running, and is its port open?",
				"addrs", token.Addrs, "error", err)
		}
		if !wait.Sleep(ctx, time.Second) {
			return fmt.Errorf("joining: %w; the last attempt failed: %w", ctx.Err(), err)
		}
	}
	n.card = membership.Card{Root: token.Root, Authority: token.Authority, Invitation: token.Secret.Name()}
	if err := n.accept(reply); err != nil {
		return fmt.Errorf("cannot join network %s: %w", token.Root, err)
	}
	// Were the host to stop before it has dialled, it must still know the way back.
	if err := statefile.Write(n.store.Path("peers.json"), []location{{token.Authority, formatAddrs(token.Addrs, "")}}); err != nil {
		return err
	}
	n.log.Info("joined a network", "network", token.Root.String(), "roles", membership.FormatRoles(n.Certificate().Roles))
	return nil
}

// ask connects to p, and makes one exchange.
func (n *Network) ask(ctx context.Context, connect func(context.Context, peer.ID) error, p peer.ID, id protocol.ID, request, reply any) error {
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	if err := connect(ctx, p); err != nil {
		return err
	}
	conns := n.host.Network().ConnsToPeer(p)
	if len(conns) == 0 {
		return p2p.ErrNoConn
	}
	return exchange(ctx, conns[0], id, request, reply)
}

// accept checks, stores and adopts a new certificate. One that is not stored is
// not adopted, so that it stays due and is asked for again.
func (n *Network) accept(g grant) error {
	if g.Refusal != "" {
		return errors.New(printable.Brief(g.Refusal))
	}
	certificate, err := n.root.Verify(g.Certificate, n.id, n.cfg.Now())
	if err != nil {
		return err
	}
	card := n.card
	card.Certificate = g.Certificate
	if err := n.store.SaveCard(card); err != nil {
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.certificate = certificate
	return nil
}

func (n *Network) serveEnrolment(s p2p.Stream) {
	answer(s, func(e enrolment) grant {
		newcomer := s.Conn().RemotePeer()
		der, err := n.authority.Enrol(e.Secret, newcomer, n.cfg.Now())
		if err == nil {
			n.log.Info("enrolled a member", "peer", newcomer)
		}
		return newGrant(der, err)
	})
}
