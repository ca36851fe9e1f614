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
func (cs *contacts) Suspect(conn p2p.Conn) {
	if _, busy := cs.probing.LoadOrStore(conn, true); busy {
		return
	}
	cs.tasks.Go(func() {
		cs.closeIfDead(conn, streamProbeTimeout)
		cs.probing.Delete(conn)
	})
}

// closeIfDead waits for timeout, unless QUIC can tell sooner.
func (cs *contacts) closeIfDead(conn p2p.Conn, timeout time.Duration) {
	if cs.isDead(conn, timeout) {
		cs.log.Debug("closing a silent connection", "peer", conn.RemotePeer(), "addr", conn.RemoteMultiaddr())
		conn.Close()
	}
}

func (cs *contacts) isDead(conn p2p.Conn, timeout time.Duration) bool {
	packets := func() uint64 { return 0 }
	if q := (*quic.Conn)(nil); !isRelayed(conn.RemoteMultiaddr()) && conn.As(&q) {
		timeout, packets = quicProbeTimeout, func() uint64 { return q.ConnectionStats().PacketsReceived }
	}
	ctx, cancel := context.WithTimeout(cs.Context(), timeout)
	defer cancel()
	before := packets()
	if !errors.Is(cs.ping(ctx, conn), context.DeadlineExceeded) {
		return false
	}
	// The ping may have been waiting for a stream, and never been sent. Any
	// packet is a sign of life, and a full connection is left to QUIC's timeout.
	return packets() == before && (timeout != quicProbeTimeout || conn.Stat().NumStreams < maxQUICStreams)
}

// refreshRoundTrips pings the connected members that nothing else has lately timed.
func (cs *contacts) refreshRoundTrips() {
	var due []peer.ID
	cs.mu.Lock()
	for p, c := range cs.known {
		if time.Since(c.timed) >= roundTripAge && cs.allows(p, c.standing, Member) == nil {
			c.timed = time.Now()
			due = append(due, p)
		}
	}
	cs.mu.Unlock()
	for _, p := range due {
		if conns := cs.host.Network().ConnsToPeer(p); len(conns) > 0 {
			cs.measure(cs.bestConn(conns[0]))
		}
	}
}

// measure pings in the background. Unlike Suspect, it leaves a slow connection open.
func (cs *contacts) measure(conn p2p.Conn) {
	cs.tasks.Go(func() { _ = cs.ping(cs.Context(), conn) }) // the last measure stands
}

func (cs *contacts) recordRoundTrip(conn p2p.Conn, rtt time.Duration) {
	if cs.Superseded(conn) {
		return
	}
	cs.mu.Lock()
	defer cs.mu.Unlock()
	c := cs.contact(conn.RemotePeer())
	c.roundTrip, c.timed = rtt, time.Now()
}

// ping measures the round trip on one connection.
func (cs *contacts) ping(ctx context.Context, conn p2p.Conn) error {
	return converse(ctx, conn, ping.ID, func(s io.ReadWriter) error {
		var payload [ping.PingSize]byte
		sent := time.Now()
		if _, err := s.Write(payload[:]); err != nil {
			return err
		}
		if _, err := io.ReadFull(s, payload[:]); err != nil {
			return err
		}
		cs.recordRoundTrip(conn, time.Since(sent))
		return nil
	})
}
