package network

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
)

const (
	reachTimeout = 20 * time.Second
	// headStart is how long one way of reaching a peer runs before the next begins.
	headStart = 500 * time.Millisecond
)

// dial connects to p at its known addresses. libp2p's backoff would keep a
// restarted host out of reach for minutes, so callers pace themselves instead.
func (n *node) dial(ctx context.Context, p peer.ID) error {
	if s, ok := n.host.Network().(*swarm.Swarm); ok {
		s.Backoff().Clear(p)
	}
	_, err := n.host.Network().DialPeer(ctx, p)
	// The full error has a line for every address.
	var failed *swarm.DialError
	if errors.As(err, &failed) && len(failed.DialErrors) > 0 {
		best := slices.MinFunc(failed.DialErrors, func(a, b swarm.TransportError) int { return moreUseful(a.Address, b.Address) })
		return fmt.Errorf("%s: %w", best.Address, best.Cause)
	}
	return err
}

// reach connects to p by its known addresses, by a lookup, or through a
// gateway. The ways overlap, so a dead address delays the others only a little.
func (as *anchors) reach(ctx context.Context, p peer.ID) error {
	if p == as.id {
		return swarm.ErrDialToSelf
	}
	ctx, cancel := context.WithTimeout(ctx, reachTimeout)
	defer cancel()
	ways := []func(context.Context, peer.ID) error{as.dial, as.dialAfterLookup, as.dialThroughGateways}
	results := make(chan error, len(ways))
	var cause error
	for running := 0; running > 0 || len(ways) > 0; {
		var next <-chan time.Time
		if len(ways) > 0 {
			way := ways[0]
			ways, running, next = ways[1:], running+1, time.After(headStart)
			as.tasks.Go(func() { results <- way(ctx, p) })
		}
		select {
		case err := <-results:
			if err == nil || as.isConnected(p) {
				return nil
			}
			if running--; cause == nil || errors.Is(cause, swarm.ErrNoAddresses) {
				cause = err
			}
		case <-next:
		case <-as.Context().Done():
			return swarm.ErrSwarmClosed
		}
	}
	return fmt.Errorf("cannot reach %s: %w", p, errors.Join(ctx.Err(), cause))
}

func (as *anchors) dialAfterLookup(ctx context.Context, p peer.ID) error {
	known := as.host.Peerstore().Addrs(p)
	info, err := as.kad.FindPeer(ctx, p)
	if err != nil {
		return fmt.Errorf("no peer knows its address: %w", err)
	}
	if !as.isConnected(p) && len(known) > 0 && len(info.Addrs) <= len(known) {
		return errors.New("no peer knows a newer address")
	}
	as.host.Peerstore().AddAddrs(p, info.Addrs, peerstore.TempAddrTTL)
	return as.dial(ctx, p)
}

func (as *anchors) dialThroughGateways(ctx context.Context, p peer.ID) error {
	var tried bool
	for _, g := range as.liveGateways() {
		if g.ID != p {
			as.host.Peerstore().AddAddrs(p, heardAddrs([]string{"/p2p/" + g.ID.String() + "/p2p-circuit"}), reachTimeout)
			tried = true
		}
	}
	if !tried {
		return errors.New("no gateway is connected")
	}
	return as.dial(ctx, p)
}

// Superseded reports whether conn is relayed though there is now a direct
// connection, to which a long-lived stream should move.
func (n *node) Superseded(conn p2p.Conn) bool {
	return isRelayed(conn.RemoteMultiaddr()) && !isRelayed(n.bestConn(conn).RemoteMultiaddr())
}

// bestConn returns a direct connection to conn's peer, or else conn.
func (n *node) bestConn(conn p2p.Conn) p2p.Conn {
	for _, c := range n.host.Network().ConnsToPeer(conn.RemotePeer()) {
		if !isRelayed(c.RemoteMultiaddr()) && !c.IsClosed() {
			return c
		}
	}
	return conn
}

// Relayed reports whether conn goes through a relay.
func Relayed(conn p2p.Conn) bool { return isRelayed(conn.RemoteMultiaddr()) }
