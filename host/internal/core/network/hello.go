package network

import (
	"errors"
	"fmt"
	"slices"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/core/membership"
)

const (
	helloProtocol = "/hypha/hello/1"

	// MaxClockOffset is how far clocks may differ before DHT records, whose
	// expirations are wall-clock times, noticeably suffer.
	MaxClockOffset = 3 * time.Second
	// staleAfter is the age by which both ends must know of a connection.
	staleAfter = 5 * time.Second
)

// A hello opens every connection, and is repeated when its facts change.
type hello struct {
	Refusal string `json:"refusal,omitempty"` // a reply with this has nothing else

	Credential
	Version string            `json:"version,omitempty"`
	Labels  map[string]string `json:"labels,omitempty"`

	Incarnation string        `json:"incarnation,omitempty"`
	Sole        bool          `json:"sole,omitempty"` // the sender has no other connection to the receiver
	Twin        bool          `json:"twin,omitempty"` // another host greets the sender under the receiver's id
	Clock       time.Time     `json:"clock,omitzero"`
	Addrs       []string      `json:"addrs,omitempty"`
	SeenAs      string        `json:"seen_as,omitempty"` // the receiver's address, from here
	Gateways    []location    `json:"gateways,omitempty"`
	Revocations revocationSum `json:"revocations,omitzero"`
}

// A refusal is a peer's own word that it will not have this host.
type refusal string

func (r refusal) Error() string { return "it refused this host: " + printable.Brief(string(r)) }

// newHello names other gateways only to a peer that is known as a member.
func (n *Network) newHello(conn p2p.Conn) hello {
	to := conn.RemotePeer()
	h := hello{
		Credential:  n.Credential(),
		Version:     n.cfg.Version,
		Labels:      n.cfg.Labels,
		Incarnation: n.incarnation,
		Revocations: n.revokedSum(),
		Sole:        len(n.host.Network().ConnsToPeer(to)) == 1,
		Twin:        n.hasTwin(to),
		SeenAs:      conn.RemoteMultiaddr().String(),
		Clock:       n.cfg.Now(),
		Addrs:       formatAddrs(byUsefulness(n.host.Addrs()), ""),
	}
	h.Addrs = h.Addrs[:min(len(h.Addrs), maxAddrs)]
	if n.Has(to, Member) {
		h.Gateways = n.anchors.liveGateways()
	}
	return h
}

// connected starts a greeting, which is the dialler's job.
func (n *Network) connected(_ p2p.Network, conn p2p.Conn) {
	p := conn.RemotePeer()
	n.contacts.mu.Lock()
	c := n.contact(p)
	if c.settled() && n.allows(p, c.standing, Member) != nil {
		// It may have enrolled or renewed since it was refused.
		c.greeted, c.since = make(chan struct{}), time.Now()
	}
	n.contacts.mu.Unlock()
	if conn.Stat().Direction == p2p.DirOutbound {
		n.tasks.Go(func() { n.greet(conn) })
	}
	if isRelayed(conn.RemoteMultiaddr()) {
		n.tasks.Go(func() { n.puncher.leaveRelay(conn) })
	}
}

func (n *Network) greet(conn p2p.Conn) {
	p := conn.RemotePeer()
	var reply hello
	ours, sent := n.newHello(conn), time.Now()
	err := exchange(n.Context(), conn, helloProtocol, ours, &reply)
	if err == nil && reply.Refusal != "" {
		err = refusal(reply.Refusal)
	}
	if err == nil {
		rtt := time.Since(sent)
		n.recordRoundTrip(conn, rtt)
		_ = n.receiveHello(conn, reply, rtt) // the contact keeps the reason
		return
	}
	// A greeting lost on one connection says nothing against a member that is
	// greeted on another.
	others := slices.ContainsFunc(n.host.Network().ConnsToPeer(p), func(c p2p.Conn) bool { return c != conn })
	refused := errors.As(err, new(refusal))
	n.contacts.mu.Lock()
	if c := n.contact(p); refused || !c.settled() && !others {
		c.settle(standing{err: err})
	}
	n.contacts.mu.Unlock()
	if refused {
		conn.Close()
	}
}

func (n *Network) serveHello(s p2p.Stream) {
	answer(s, func(theirs hello) hello {
		if err := n.receiveHello(s.Conn(), theirs, 0); err != nil {
			return hello{Refusal: err.Error()}
		}
		return n.newHello(s.Conn())
	})
	// The dialler has timed the greeting. This side learns the round trip from a ping.
	if n.Has(s.Conn().RemotePeer(), Member) {
		n.measure(s.Conn())
	}
}

// regreet tells every connected member that this host's hello has changed.
func (n *Network) regreet() {
	for _, conn := range n.host.Network().Conns() {
		if n.Has(conn.RemotePeer(), Member) {
			n.tasks.Go(func() { n.greet(conn) })
		}
	}
}

// receiveHello settles a peer's standing. The round trip is 0 if unknown.
func (n *Network) receiveHello(conn p2p.Conn, h hello, rtt time.Duration) error {
	p := conn.RemotePeer()
	s := n.examine(p, h.Credential)
	if !n.Private() && len(h.Certificate) > 0 {
		s.err = fmt.Errorf("%w: only one of the two hosts has joined a network", membership.ErrOtherNetwork)
	}
	if s.err = n.allows(p, s, Member); s.err == nil {
		// First, so that whoever waits for the greeting finds all this done.
		n.list(p, h.Name, s, &h)
		n.dropStaleConns(conn, h)
		n.learnAddrs(conn, h, slices.Contains(s.roles, Gateway))
	}

	n.contacts.mu.Lock()
	c := n.contact(p)
	c.settle(s)
	twins := s.err == nil && c.incarnations.greet(h.Incarnation, time.Now())
	c.clockOffset = h.Clock.Add(rtt / 2).Sub(n.cfg.Now())
	offset := c.clockOffset
	n.contacts.mu.Unlock()
	if s.err != nil {
		return s.err
	}

	if twins {
		n.log.Warn("two hosts run from copies of one state folder; "+TwinFix, "peer", p)
	}
	if h.Twin && n.twin.renew() {
		n.log.Error(TwinCause+"; "+TwinFix, "says", p)
	}
	if rtt > 0 && offset.Abs() > MaxClockOffset+rtt && !n.clockWarned.Swap(true) {
		n.log.Warn("this host's clock differs from a peer's, so DHT records will expire at the wrong time; "+
			"turn on time synchronisation, as with `timedatectl set-ntp true`, on whichever is wrong",
			"peer", p, "peer_is_ahead_by", offset.Round(time.Second))
	}
	if h.Revocations != n.revokedSum() && n.Private() {
		n.tasks.Go(func() { n.sendRevocations(conn, n.allRevocations()) })
	}
	return nil
}

func (n *Network) learnAddrs(conn p2p.Conn, h hello, gateway bool) {
	p, addrs := conn.RemotePeer(), reachableFrom(conn, heardAddrs(h.Addrs))
	n.host.Peerstore().AddAddrs(p, addrs, peerstore.RecentlyConnectedAddrTTL)
	if gateway && n.anchors.meetGateway(peer.AddrInfo{ID: p, Addrs: addrs}, true) && slices.Contains(n.roles, Gateway) {
		n.regreet() // so that members have a second gateway before they need it
	}
	for _, g := range h.Gateways[:min(len(h.Gateways), maxGateways)] {
		n.anchors.meetGateway(peer.AddrInfo{ID: g.ID, Addrs: reachableFrom(conn, heardAddrs(g.Addrs))}, false)
	}
	n.puncher.observe(p, h.SeenAs)
}

// reachableFrom drops the loopback addresses of a peer on another machine.
func reachableFrom(conn p2p.Conn, addrs []ma.Multiaddr) []ma.Multiaddr {
	if isLoopback(conn.RemoteMultiaddr()) {
		return addrs
	}
	return slices.DeleteFunc(addrs, isLoopback)
}

// dropStaleConns closes connections that the peer, by restarting or timing out,
// has already lost. Streams would otherwise go on being opened on them.
func (n *Network) dropStaleConns(current p2p.Conn, h hello) {
	p := current.RemotePeer()
	n.contacts.mu.RLock()
	c := n.known[p]
	restarted := c != nil && c.incarnations.present() != "" && c.incarnations.present() != shortIncarnation(h.Incarnation)
	n.contacts.mu.RUnlock()
	for _, old := range n.host.Network().ConnsToPeer(p) {
		older := current.Stat().Opened.Sub(old.Stat().Opened)
		switch {
		case old == current:
		case h.Sole && (older > staleAfter || restarted && older > 0):
			old.Close()
		case h.Sole && older > 0:
			// The peer has lost it, or has yet to hear of it. Either way, no ping waits behind bulk data.
			n.tasks.Go(func() { n.closeIfDead(old, quicProbeTimeout) })
		case restarted:
			n.Suspect(old)
		}
	}
}
