package dht

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// Addrs returns the addresses at which others may join through this node, each
// ending in its peer id, the most widely reachable first.
func (d *DHT) Addrs() []ma.Multiaddr {
	if len(d.host.Addrs()) == 0 {
		return nil
	}
	addrs, _ := peer.AddrInfoToP2pAddrs(&peer.AddrInfo{ID: d.host.ID(), Addrs: byReach(d.host.Addrs())}) // the id is valid
	return addrs
}

// ChooseIP picks the address to tell others: a public one before a private one
// before loopback, and then IPv4 before IPv6. A relay's address is not ours.
func ChooseIP(addrs []ma.Multiaddr) (netip.Addr, error) {
	for _, addr := range byReach(addrs) {
		if ip, err := manet.ToIP(addr); err == nil && !ip.IsUnspecified() && !carrier.IsRelay(addr) {
			chosen, _ := netip.AddrFromSlice(ip)
			return chosen.Unmap(), nil
		}
	}
	return netip.Addr{}, errors.New("none of the addresses has an IP of its own")
}

func byReach(addrs []ma.Multiaddr) []ma.Multiaddr {
	rank := func(addr ma.Multiaddr) (rank int) {
		switch {
		case len(addr) == 0 || carrier.IsRelay(addr):
			return 6
		case manet.IsIPLoopback(addr):
			rank = 4
		case !manet.IsPublicAddr(addr):
			rank = 2
		}
		if addr[0].Code() != ma.P_IP4 {
			rank++
		}
		return rank
	}
	return slices.SortedStableFunc(slices.Values(addrs), func(a, b ma.Multiaddr) int { return cmp.Compare(rank(a), rank(b)) })
}

func (d *DHT) hasDirectAddr() bool {
	return slices.ContainsFunc(d.host.Addrs(), func(addr ma.Multiaddr) bool { return !carrier.IsRelay(addr) })
}

// maxAddrBytes bounds the addresses passed on for one contact.
const maxAddrBytes = 512

// packAddrs leaves out relays, through which a peer must not be given records.
func packAddrs(addrs []ma.Multiaddr) (packed []byte) {
	for _, addr := range byReach(addrs) {
		if b := addr.Bytes(); !carrier.IsRelay(addr) && len(packed)+len(b)+2 <= maxAddrBytes {
			packed = wire.AppendChunk(packed, b)
		}
	}
	return packed
}

// learnAddrs gives the host a contact's addresses. Most contacts are never
// dialled, so they stay packed until then.
func (d *DHT) learnAddrs(c *routing.Contact) {
	var addrs []ma.Multiaddr
	for b, rest, ok := wire.CutChunk(c.Addrs); ok; b, rest, ok = wire.CutChunk(rest) {
		if addr, err := ma.NewMultiaddrBytes(b); err == nil && len(addr) > 0 {
			addrs = append(addrs, addr)
		}
	}
	if len(addrs) > 0 && len(c.Addrs) <= maxAddrBytes {
		d.host.Peerstore().AddAddrs(c.Peer, addrs, peerstore.TempAddrTTL)
	}
}
