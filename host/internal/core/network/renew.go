package network

import (
	"context"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/membership"
)

const (
	renewProtocol = "/hypha/renew/1"

	renewalInterval = time.Minute
	// renewalAlarm is how near to expiry a failure to renew becomes the operator's business.
	renewalAlarm = 30 * 24 * time.Hour
)

// keepRenewed replaces the host's certificate whenever it falls due.
func (n *Network) keepRenewed() {
	var warned time.Time
	for pause := time.Second; wait.Sleep(n.Context(), pause); pause = renewalInterval {
		old, now := n.Certificate(), n.cfg.Now()
		if !old.Due(now) {
			continue
		}
		switch err := n.renew(n.anchors.reach); {
		case err == nil:
			n.log.Info("renewed the certificate", "expires", n.Certificate().Expires)
			n.regreet()
		case old.Expires.Sub(now) < renewalAlarm && now.Sub(warned) >= 24*time.Hour && n.Context().Err() == nil:
			warned = now
			n.log.Warn("cannot renew this host's certificate, and once it expires the host needs a new token; is the network's founder running?",
				"expires", old.Expires, "founder", n.card.Authority, "error", err)
		default:
			n.log.Debug("the certificate is not renewed yet", "error", err)
		}
	}
}

func (cr *credentials) renew(connect func(context.Context, peer.ID) error) error {
	if cr.authority != nil {
		return cr.accept(newGrant(cr.authority.Issue(cr.id, membership.AllRoles(), cr.cfg.Now())))
	}
	var reply grant
	if err := cr.ask(cr.Context(), connect, cr.card.Authority, renewProtocol, cr.Credential(), &reply); err != nil {
		return err
	}
	return cr.accept(reply)
}

// serveRenewal grants what the member's present certificate grants.
func (cr *credentials) serveRenewal(s p2p.Stream) {
	answer(s, func(c Credential) grant {
		member, now := s.Conn().RemotePeer(), cr.cfg.Now()
		present, err := cr.root.Verify(c.Certificate, member, now)
		if err != nil {
			return newGrant(nil, err)
		}
		return newGrant(cr.authority.Issue(member, present.Roles, now))
	})
}
