package network

import (
	"context"
	"slices"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/hypha-host/hypha/host/internal/wait"
)

// firstRepunch is how long a pair stays on a relay before trying again to leave
// it. The wait doubles, since most NATs that refuse once always will.
const firstRepunch = 30 * time.Second

// A puncher runs libp2p's hole punching. Left to itself, libp2p polls for a
// public address, and never punches for a connection made before it finds one.
type puncher struct {
	mu      sync.Mutex
	service *holepunch.Service // nil until the host knows how it looks from outside
}

// observe notes the address at which an anchor sees this host.
func (n *Network) observe(by peer.ID, addr string) {
	// Only QUIC dials from the port on which it listens.
	seen := slices.DeleteFunc(heardAddrs([]string{addr}), func(a ma.Multiaddr) bool {
		return isRelayed(a) || !has(a, ma.P_QUIC_V1) || !manet.IsPublicAddr(a)
	})
	n.mu.Lock()
	if a := n.anchors[by]; a != nil && len(seen) > 0 {
		a.seenAs = seen[0]
	}
	n.mu.Unlock()

	n.puncher.mu.Lock()
	defer n.puncher.mu.Unlock()
	ids, ok := n.host.(interface{ IDService() identify.IDService })
	if ok && n.puncher.service == nil && n.Context().Err() == nil && len(n.outsideAddrs()) > 0 {
		n.puncher.service, _ = holepunch.NewService(n.host, ids.IDService(), n.outsideAddrs) // only options fail
	}
}

// outsideAddrs returns the public addresses at which this host may be dialled.
func (n *Network) outsideAddrs() []ma.Multiaddr {
	addrs := slices.DeleteFunc(n.host.Addrs(), func(a ma.Multiaddr) bool { return isRelayed(a) || !manet.IsPublicAddr(a) })
	n.mu.RLock()
	defer n.mu.RUnlock()
	for _, a := range n.anchors {
		if a.seenAs != nil {
			addrs = append(addrs, a.seenAs)
		}
	}
	return ma.Unique(addrs)
}

// leaveRelay tries for a direct connection for as long as conn is the only way
// to its peer. Failures need no report: the relay goes on serving.
func (n *Network) leaveRelay(conn p2p.Conn) {
	p := conn.RemotePeer()
	for pause := firstRepunch; n.Check(n.Context(), p, Member) == nil; pause *= 2 {
		// Hole punching tries only public addresses, and so misses a neighbour.
		ctx, cancel := context.WithTimeout(p2p.WithForceDirectDial(n.Context(), "leave the relay"), exchangeTimeout)
		_, _ = n.host.Network().DialPeer(ctx, p)
		cancel()
		for end := time.Now().Add(pause); time.Now().Before(end); {
			if conn.IsClosed() || n.Superseded(conn) || !wait.Sleep(n.Context(), firstRepunch) {
				return
			}
		}
		n.puncher.mu.Lock()
		service := n.puncher.service
		n.puncher.mu.Unlock()
		// The side that was dialled leads, as libp2p has it do the first time.
		if service != nil && conn.Stat().Direction == p2p.DirInbound {
			_ = service.DirectConnect(p)
		}
	}
}

func (p *puncher) close() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	service := p.service
	if p.service = nil; service == nil {
		return nil
	}
	return service.Close()
}
