package network

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/hypha-host/hypha/host/internal/core/membership"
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

// contacts knows who each peer is, and how well it answers.
type contacts struct {
	*node
	revocations *revocations
	probing     sync.Map // the connections that are being tested

	mu    sync.RWMutex
	known map[peer.ID]*contact
}

// A contact is what is known of a peer that is, or lately was, connected.
type contact struct {
	greeted chan struct{} // closed once standing is settled
	standing
	since        time.Time // when it connected, or was last seen in good standing
	incarnations incarnations
	greetings    *rate.Limiter
	clockOffset  time.Duration // its clock less ours
	roundTrip    time.Duration // on the best connection; 0 until measured
	timed        time.Time     // when that was last measured, or tried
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
	Name        string `json:"name,omitempty"` // its own claim, which a name in the certificate overrules
}

// Credential returns this host's, for peers that are not connected to it.
func (cr *credentials) Credential() Credential {
	return Credential{Roles: cr.roles, Certificate: cr.Certificate().DER, Name: cr.cfg.Name}
}

// Verify checks, offline, that c gives p the role.
func (cs *contacts) Verify(p peer.ID, c Credential, role Role) error {
	return cs.allows(p, cs.examine(p, c), role)
}

func (cs *contacts) examine(p peer.ID, c Credential) standing {
	s := standing{roles: slices.DeleteFunc(membership.AllRoles(), func(r Role) bool { return !slices.Contains(c.Roles, r) })}
	if cs.Private() {
		s.certificate, s.err = cs.root.Verify(c.Certificate, p, cs.cfg.Now())
		// A host has the roles that it both was granted and has taken up.
		s.roles = slices.DeleteFunc(s.roles, func(r Role) bool { return !slices.Contains(s.certificate.Roles, r) })
	}
	return s
}

// allows is the one rule of admission.
func (cs *contacts) allows(p peer.ID, s standing, role Role) error {
	if cs.revocations.isRevoked(p) {
		return membership.ErrRevoked
	}
	if s.err != nil {
		return s.err
	}
	if cs.Private() {
		if err := s.certificate.Check(cs.cfg.Now()); err != nil {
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
func (cs *contacts) Has(p peer.ID, role Role) bool {
	if p == cs.id {
		return role == Member || slices.Contains(cs.roles, role)
	}
	if role == Member && !cs.Private() {
		return true
	}
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	c := cs.known[p]
	return c != nil && cs.allows(p, c.standing, role) == nil
}

// Check is Has for a connected peer whose greeting may be under way. It waits
// for that, and gives the reason for a refusal.
func (cs *contacts) Check(ctx context.Context, p peer.ID, role Role) error {
	if cs.Has(p, role) {
		return nil
	}
	if p == cs.id {
		return fmt.Errorf("%w: this host is not a %s", ErrWrongRole, role)
	}
	return cs.awaitGreeting(ctx, p, role)
}

func (cs *contacts) awaitGreeting(ctx context.Context, p peer.ID, role Role) error {
	cs.mu.Lock()
	c := cs.contact(p)
	greeted := c.greeted
	cs.mu.Unlock()
	select {
	case <-greeted:
	case <-time.After(strangerGrace):
	case <-ctx.Done():
		return ctx.Err()
	case <-cs.Context().Done():
		return cs.Context().Err()
	}
	cs.mu.RLock()
	defer cs.mu.RUnlock()
	if err := cs.allows(p, c.standing, role); err != nil {
		return fmt.Errorf("peer %s: %w", p, err)
	}
	return nil
}

// contact returns p's entry, making one if need be. The caller holds mu.
func (cs *contacts) contact(p peer.ID) *contact {
	c := cs.known[p]
	if c == nil {
		c = &contact{
			greeted:   make(chan struct{}),
			standing:  standing{err: membership.ErrNoCertificate},
			since:     time.Now(),
			greetings: rate.NewLimiter(greetingsPerSecond, 10*greetingsPerSecond),
		}
		cs.known[p] = c
	}
	return c
}

func (cs *contacts) mayGreet(p peer.ID) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return cs.contact(p).greetings.Allow()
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

// sweepContacts disconnects strangers and expired members, and forgets the absent.
func (cs *contacts) sweepContacts() {
	connected := map[peer.ID]bool{}
	for _, p := range cs.host.Network().Peers() {
		connected[p] = true
	}
	var unwelcome []peer.ID
	cs.mu.Lock()
	for p, c := range cs.known {
		member := cs.allows(p, c.standing, Member) == nil
		switch age := time.Since(c.since); {
		case connected[p] && (member || !cs.Private()):
			c.since = time.Now()
		case connected[p] && (age > strangerGrace || c.err == nil):
			unwelcome = append(unwelcome, p)
		case !connected[p] && (age > contactMemory || !member && age > strangerGrace):
			delete(cs.known, p)
		}
	}
	cs.mu.Unlock()
	for _, p := range unwelcome {
		cs.disconnect(p)
	}
}

func (n *node) disconnect(p peer.ID) {
	for _, c := range n.host.Network().ConnsToPeer(p) {
		c.Close()
	}
}

func (n *node) isConnected(p peer.ID) bool {
	return n.host.Network().Connectedness(p) == p2p.Connected
}
