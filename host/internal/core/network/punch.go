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

	"github.com/hypha-host/hypha/host/internal/base/wait"
)

// firstRepunch is how long a pair stays on a relay before trying again to leave
// it. The wait doubles, since most NATs that refuse once always will.
const firstRepunch = 30 * time.Second

// A puncher runs libp2p's hole punching. Left to itself, libp2p polls for a
// public address, and never punches for a connection made before it finds one.
type puncher struct {
	*node
	contacts *contacts
	anchors  *anchors

	mu      sync.Mutex
	service *holepunch.Service // nil until the host knows how it looks from outside
}

// observe notes the address at which an anchor sees this host.
func (pu *puncher) observe(by peer.ID, addr string) {
	// Only QUIC dials from the port on which it listens.
	seen := slices.DeleteFunc(heardAddrs([]string{addr}), func(a ma.Multiaddr) bool {
		return isRelayed(a) || !has(a, ma.P_QUIC_V1) || !manet.IsPublicAddr(a)
	})
	pu.anchors.mu.Lock()
	if a := pu.anchors.kept[by]; a != nil && len(seen) > 0 {
		a.seenAs = seen[0]
	}
	pu.anchors.mu.Unlock()

	pu.mu.Lock()
	defer pu.mu.Unlock()
	ids, ok := pu.host.(interface{ IDService() identify.IDService })
	if ok && pu.service == nil && pu.Context().Err() == nil && len(pu.outsideAddrs()) > 0 {
		pu.service, _ = holepunch.NewService(pu.host, ids.IDService(), pu.outsideAddrs) // only options fail
	}
}

// outsideAddrs returns the public addresses at which this host may be dialled.
func (pu *puncher) outsideAddrs() []ma.Multiaddr {
	addrs := slices.DeleteFunc(pu.host.Addrs(), func(a ma.Multiaddr) bool { return isRelayed(a) || !manet.IsPublicAddr(a) })
	pu.anchors.mu.RLock()
	defer pu.anchors.mu.RUnlock()
	for _, a := range pu.anchors.kept {
		if a.seenAs != nil {
			addrs = append(addrs, a.seenAs)
		}
	}
	return ma.Unique(addrs)
}

// leaveRelay tries for a direct connection for as long as conn is the only way
// to its peer. Failures need no report: the relay goes on serving.
func (pu *puncher) leaveRelay(conn p2p.Conn) {
	p := conn.RemotePeer()
	for pause := firstRepunch; pu.contacts.Check(pu.Context(), p, Member) == nil; pause *= 2 {
		// Hole punching tries only public addresses, and so misses a neighbour.
		ctx, cancel := context.WithTimeout(p2p.WithForceDirectDial(pu.Context(), "leave the relay"), exchangeTimeout)
		_, _ = pu.host.Network().DialPeer(ctx, p)
		cancel()
		for end := time.Now().Add(pause); time.Now().Before(end); {
			if conn.IsClosed() || pu.Superseded(conn) || !wait.Sleep(pu.Context(), firstRepunch) {
				return
			}
		}
		pu.mu.Lock()
		service := pu.service
		pu.mu.Unlock()
		// The side that was dialled leads, as libp2p has it do the first time.
		if service != nil && conn.Stat().Direction == p2p.DirInbound {
			_ = service.DirectConnect(p)
		}
	}
}

func (pu *puncher) close() error {
	pu.mu.Lock()
	defer pu.mu.Unlock()
	service := pu.service
	if pu.service = nil; service == nil {
		return nil
	}
	return service.Close()
}
