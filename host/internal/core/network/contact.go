package network

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/hypha-host/hypha/host/internal/membership"
)

const (
	// strangerGrace is how long a peer may stay connected without being a
	// member: enough to enrol, or to read why it was refused.
	strangerGrace = 10 * time.Second
	// contactMemory is how long a member's roles outlast its connection.
	contactMemory = 10 * time.Minute
)

// ErrWrongRole means that a peer is a member, but not of the kind required.
var ErrWrongRole = errors.New("wrong role")

// A contact is what is known of a peer that is, or lately was, connected.
// Network.mu guards it.
type contact struct {
	greeted chan struct{} // closed once standing is settled
	standing
	since       time.Time // when it connected, or was last seen in good standing
	incarnation string
	greetings   *rate.Limiter
	clockOffset time.Duration // its clock less ours
	roundTrip   time.Duration // on the best connection; 0 until measured
	timed       time.Time     // when that was last measured, or tried
}

// A standing is the outcome of checking a peer's credential.
type standing struct {
	err         error
	roles       []Role
	certificate membership.Certificate
}

// A Credential shows a host's roles. It is no secret, and proves nothing
// unless it arrives over that host's connection or under its signature.
type Credential struct {
	Roles       []Role `json:"roles"`
	Certificate []byte `json:"certificate,omitempty"`
}

// Credential returns this host's, for peers that are not connected to it.
func (n *Network) Credential() Credential {
	return Credential{Roles: n.roles, Certificate: n.Certificate().DER}
}

// Verify checks, offline, that c gives p the role.
func (n *Network) Verify(p peer.ID, c Credential, role Role) error {
	s := n.examine(p, c)
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.allows(p, s, role)
}

func (n *Network) examine(p peer.ID, c Credential) standing {
	s := standing{roles: slices.DeleteFunc(membership.AllRoles(), func(r Role) bool { return !slices.Contains(c.Roles, r) })}
	if n.Private() {
		s.certificate, s.err = n.root.Verify(c.Certificate, p, n.cfg.Now())
		// A host has the roles that it both was granted and has taken up.
		s.roles = slices.DeleteFunc(s.roles, func(r Role) bool { return !slices.Contains(s.certificate.Roles, r) })
	}
	return s
}

// allows is the one rule of admission. The caller holds n.mu.
func (n *Network) allows(p peer.ID, s standing, role Role) error {
	if _, revoked := n.revoked[p]; revoked {
		return membership.ErrRevoked
	}
	if s.err != nil {
		return s.err
	}
	if n.Private() {
		if err := s.certificate.Check(n.cfg.Now()); err != nil {
			return err
		}
	}
	if role != Member && !slices.Contains(s.roles, role) {
		return fmt.Errorf("%w: it is not a %s", ErrWrongRole, role)
	}
	return nil
}

// Has reports whether p, which is or lately was connected, has the role.
// Without membership, that is what p says of itself.
func (n *Network) Has(p peer.ID, role Role) bool {
	if p == n.id {
		return role == Member || slices.Contains(n.roles, role)
	}
	if role == Member && !n.Private() {
		return true
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	c := n.contacts[p]
	return c != nil && n.allows(p, c.standing, role) == nil
}

// Check is Has for a connected peer whose greeting may be under way. It waits
// for that, and gives the reason for a refusal.
func (n *Network) Check(ctx context.Context, p peer.ID, role Role) error {
	if n.Has(p, role) {
		return nil
	}
	if p == n.id {
		return fmt.Errorf("%w: this host is not a %s", ErrWrongRole, role)
	}
	return n.awaitGreeting(ctx, p, role)
}

func (n *Network) awaitGreeting(ctx context.Context, p peer.ID, role Role) error {
	n.mu.Lock()
	c := n.contact(p)
	greeted := c.greeted
	n.mu.Unlock()
	select {
	case <-greeted:
	case <-time.After(strangerGrace):
	case <-ctx.Done():
		return ctx.Err()
	case <-n.Context().Done():
		return n.Context().Err()
	}
	n.mu.RLock()
	defer n.mu.RUnlock()
	if err := n.allows(p, c.standing, role); err != nil {
		return fmt.Errorf("peer %s: %w", p, err)
	}
	return nil
}

// contact returns p's entry, making one if need be. The caller holds n.mu.
func (n *Network) contact(p peer.ID) *contact {
	c := n.contacts[p]
	if c == nil {
		c = &contact{
			greeted:   make(chan struct{}),
			standing:  standing{err: membership.ErrNoCertificate},
			since:     time.Now(),
			greetings: rate.NewLimiter(greetingsPerSecond, 10*greetingsPerSecond),
		}
		n.contacts[p] = c
	}
	return c
}

func (c *contact) settled() bool {
	select {
	case <-c.greeted:
		return true
	default:
		return false
	}
}

func (c *contact) settle(s standing) {
	c.standing = s
	if !c.settled() {
		close(c.greeted)
	}
}

// connected starts a greeting, which is the dialler's job.
func (n *Network) connected(_ p2p.Network, conn p2p.Conn) {
	p := conn.RemotePeer()
	n.mu.Lock()
	c := n.contact(p)
	if c.settled() && n.allows(p, c.standing, Member) != nil {
		// It may have enrolled or renewed since it was refused.
		c.greeted, c.since = make(chan struct{}), time.Now()
	}
	n.mu.Unlock()
	if conn.Stat().Direction == p2p.DirOutbound {
		n.tasks.Go(func() { n.greet(conn) })
	}
	if isRelayed(conn.RemoteMultiaddr()) {
		n.tasks.Go(func() { n.leaveRelay(conn) })
	}
}

// sweepContacts disconnects strangers and expired members, and forgets the absent.
func (n *Network) sweepContacts() {
	connected := map[peer.ID]bool{}
	for _, p := range n.host.Network().Peers() {
		connected[p] = true
	}
	var unwelcome []peer.ID
	n.mu.Lock()
	for p, c := range n.contacts {
		member := n.allows(p, c.standing, Member) == nil
		switch age := time.Since(c.since); {
		case connected[p] && (member || !n.Private()):
			c.since = time.Now()
		case connected[p] && (age > strangerGrace || c.err == nil):
			unwelcome = append(unwelcome, p)
		case !connected[p] && (age > contactMemory || !member && age > strangerGrace):
			delete(n.contacts, p)
		}
	}
	n.mu.Unlock()
	for _, p := range unwelcome {
		n.disconnect(p)
	}
}

func (n *Network) disconnect(p peer.ID) {
	for _, c := range n.host.Network().ConnsToPeer(p) {
		c.Close()
	}
}

func (n *Network) isConnected(p peer.ID) bool {
	return n.host.Network().Connectedness(p) == p2p.Connected
}
