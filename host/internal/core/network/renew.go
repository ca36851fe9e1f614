package network

import (
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"

	"github.com/hypha-host/hypha/host/internal/membership"
	"github.com/hypha-host/hypha/host/internal/wait"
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
		switch err := n.renew(); {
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

func (n *Network) renew() error {
	if n.authority != nil {
		return n.accept(newGrant(n.authority.Issue(n.id, membership.AllRoles(), n.cfg.Now())))
	}
	var reply grant
	if err := n.ask(n.Context(), n.reach, n.card.Authority, renewProtocol, n.Credential(), &reply); err != nil {
		return err
	}
	return n.accept(reply)
}

// serveRenewal grants what the member's present certificate grants.
func (n *Network) serveRenewal(s p2p.Stream) {
	answer(s, func(c Credential) grant {
		member, now := s.Conn().RemotePeer(), n.cfg.Now()
		present, err := n.root.Verify(c.Certificate, member, now)
		if err != nil {
			return newGrant(nil, err)
		}
		return newGrant(n.authority.Issue(member, present.Roles, now))
	})
}
