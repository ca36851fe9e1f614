package network

import (
	"context"
	"errors"
	"io"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/ping"
	"github.com/quic-go/quic-go"
)

const (
	maxQUICStreams = 256 // that libp2p lets a peer open on one connection

	// quicProbeTimeout is short enough to change gateways within a lease.
	quicProbeTimeout = 4 * time.Second
	// streamProbeTimeout is for TCP and relays, where a ping may wait behind
	// bulk data, and the death of a process is reported anyway.
	streamProbeTimeout = 15 * time.Second

	// roundTripAge is how old the measure of a member's round trip may get.
	roundTripAge = 30 * time.Second
)

// Suspect tests a connection that has gone quiet, in the background, and closes
// it if it is dead. The transports take half a minute or more to notice.
func (n *Network) Suspect(conn p2p.Conn) {
	n.mu.Lock()
	busy := n.probing[conn]
	n.probing[conn] = true
	n.mu.Unlock()
	if busy {
		return
	}
	n.tasks.Go(func() {
		if n.isDead(conn) {
			n.log.Debug("closing a silent connection", "peer", conn.RemotePeer(), "addr", conn.RemoteMultiaddr())
			conn.Close()
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.probing, conn)
	})
}

func (n *Network) isDead(conn p2p.Conn) bool {
	timeout, packets := streamProbeTimeout, func() uint64 { return 0 }
	if q := (*quic.Conn)(nil); !isRelayed(conn.RemoteMultiaddr()) && conn.As(&q) {
		timeout, packets = quicProbeTimeout, func() uint64 { return q.ConnectionStats().PacketsReceived }
	}
	ctx, cancel := context.WithTimeout(n.Context(), timeout)
	defer cancel()
	before := packets()
	if !errors.Is(n.ping(ctx, conn), context.DeadlineExceeded) {
		return false
	}
	// The ping may have been waiting for a stream, and never been sent. Any
	// packet is a sign of life, and a full connection is left to QUIC's timeout.
	return packets() == before && (timeout != quicProbeTimeout || conn.Stat().NumStreams < maxQUICStreams)
}

// refreshRoundTrips pings the connected members that nothing else has lately timed.
func (n *Network) refreshRoundTrips() {
	var due []peer.ID
	n.mu.Lock()
	for p, c := range n.contacts {
		if time.Since(c.timed) >= roundTripAge && n.allows(p, c.standing, Member) == nil {
			c.timed = time.Now()
			due = append(due, p)
		}
	}
	n.mu.Unlock()
	for _, p := range due {
		if conns := n.host.Network().ConnsToPeer(p); len(conns) > 0 {
			n.measure(n.bestConn(conns[0]))
		}
	}
}

// measure pings in the background. Unlike Suspect, it leaves a slow connection open.
func (n *Network) measure(conn p2p.Conn) {
	n.tasks.Go(func() { _ = n.ping(n.Context(), conn) }) // the last measure stands
}

func (n *Network) recordRoundTrip(conn p2p.Conn, rtt time.Duration) {
	if n.Superseded(conn) {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	c := n.contact(conn.RemotePeer())
	c.roundTrip, c.timed = rtt, time.Now()
}

// ping measures the round trip on one connection.
func (n *Network) ping(ctx context.Context, conn p2p.Conn) error {
	return converse(ctx, conn, ping.ID, func(s io.ReadWriter) error {
		var payload [ping.PingSize]byte
		sent := time.Now()
		if _, err := s.Write(payload[:]); err != nil {
			return err
		}
		if _, err := io.ReadFull(s, payload[:]); err != nil {
			return err
		}
		n.recordRoundTrip(conn, time.Since(sent))
		return nil
	})
}
