package network

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/base/statefile"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/membership"
)

const enrolProtocol = "/hypha/enrol/1"

// credentials are the host's own membership.
type credentials struct {
	*node
	card      membership.Card       // as the host started with it
	authority *membership.Authority // nil but on the host that founded the network

	mu          sync.RWMutex
	certificate membership.Certificate
}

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
func (cr *credentials) loadMembership() (*membership.Token, error) {
	card, err := cr.store.Card()
	if err != nil {
		return nil, err
	}
	if cr.cfg.Open && (card != nil || cr.cfg.Join != "") {
		return nil, errors.New("a member of a network cannot also be --open; give the open host a --state of its own")
	}
	if cr.cfg.Join != "" {
		token, err := membership.ParseToken(cr.cfg.Join)
		switch {
		case err != nil:
			return nil, err
		case card != nil && card.Root != token.Root:
			return nil, fmt.Errorf("this host belongs to network %s, and the token is for %s; join with another --state", card.Root, token.Root)
		case token.Authority == cr.id:
			return nil, errors.New("this host issued the token; use it on another machine, or with another --state")
		case card == nil || card.Invitation != token.Secret.Name():
			cr.root = &token.Root
			return &token, nil
		}
	}
	if card == nil {
		return nil, nil
	}
	cr.root = &card.Root
	if card.Authority == cr.id {
		if cr.authority, err = cr.store.Authority(); err != nil {
			return nil, err
		}
	}
	cr.card = *card
	cr.certificate, err = cr.root.Verify(card.Certificate, cr.id, cr.cfg.Now())
	if cr.authority != nil && errors.Is(err, membership.ErrExpired) {
		err = cr.renew(nil)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; if the clock is right, join again with --join and a new token from `hypha net invite`", err)
	}
	return nil, nil
}

// Certificate returns this host's, which is zero without membership.
func (cr *credentials) Certificate() membership.Certificate {
	cr.mu.RLock()
	defer cr.mu.RUnlock()
	return cr.certificate
}

// enrol spends a token, waiting for the authority for as long as ctx allows.
// The token names the authority's key, so the secret can reach nobody else.
func (cr *credentials) enrol(ctx context.Context, token membership.Token) error {
	var reply grant
	for attempt := 0; ; attempt++ {
		cr.host.Peerstore().AddAddrs(token.Authority, token.Addrs, peerstore.TempAddrTTL)
		err := cr.ask(ctx, cr.dial, token.Authority, enrolProtocol, enrolment{token.Secret}, &reply)
		cr.disconnect(token.Authority) // this connection began as a stranger's
		if err == nil {
			break
		}
		if attempt == 0 {
			cr.log.Warn("cannot reach the host that issued the token; will keep trying. Is it running, and is its port open?",
				"addrs", token.Addrs, "error", err)
		}
		if !wait.Sleep(ctx, time.Second) {
			return fmt.Errorf("joining: %w; the last attempt failed: %w", ctx.Err(), err)
		}
	}
	cr.card = membership.Card{Root: token.Root, Authority: token.Authority, Invitation: token.Secret.Name()}
	if err := cr.accept(reply); err != nil {
		return fmt.Errorf("cannot join network %s: %w", token.Root, err)
	}
	// Were the host to stop before it has dialled, it must still know the way back.
	if err := statefile.Write(cr.store.Path("peers.json"), []location{{token.Authority, formatAddrs(token.Addrs, "")}}); err != nil {
		return err
	}
	cr.log.Info("joined a network", "network", token.Root.String(), "roles", membership.FormatRoles(cr.Certificate().Roles))
	return nil
}

// ask connects to p, and makes one exchange.
func (n *node) ask(ctx context.Context, connect func(context.Context, peer.ID) error, p peer.ID, id protocol.ID, request, reply any) error {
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
func (cr *credentials) accept(g grant) error {
	if g.Refusal != "" {
		return errors.New(printable.Brief(g.Refusal))
	}
	certificate, err := cr.root.Verify(g.Certificate, cr.id, cr.cfg.Now())
	if err != nil {
		return err
	}
	card := cr.card
	card.Certificate = g.Certificate
	if err := cr.store.SaveCard(card); err != nil {
		return err
	}
	cr.mu.Lock()
	defer cr.mu.Unlock()
	cr.certificate = certificate
	return nil
}

func (cr *credentials) serveEnrolment(s p2p.Stream) {
	answer(s, func(e enrolment) grant {
		newcomer := s.Conn().RemotePeer()
		der, err := cr.authority.Enrol(e.Secret, newcomer, cr.cfg.Now())
		if err == nil {
			cr.log.Info("enrolled a member", "peer", newcomer)
		}
		return newGrant(der, err)
	})
}
