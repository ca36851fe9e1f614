package network

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/control"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// What peers say of addresses is shown to users and passed on in greetings,
// which it must not make too large to send.
const (
	maxAddrs       = 32 // taken from one message for one peer
	maxAnchorAddrs = 16
	maxAddrLength  = 360 // the longest DNS name, and a relay's peer id
)

var plainAddr = regexp.MustCompile(`^[\w./:%-]+$`)

type configuredAddrs struct {
	listen, announce []ma.Multiaddr
	peers            []peer.AddrInfo
	malformed        []error // peers that are left out because others will do
}

// CheckAddrs reports every fault in the addresses, without using them.
func (cfg Config) CheckAddrs(member bool) error {
	addrs, err := cfg.parseAddrs(!member && !cfg.Open)
	if err != nil {
		return err
	}
	return errors.Join(addrs.malformed...)
}

func (cfg Config) parseAddrs(confined bool) (configuredAddrs, error) {
	var out configuredAddrs
	var peers []ma.Multiaddr
	for _, text := range cfg.Peers {
		addr, err := ma.NewMultiaddr(strings.TrimSpace(text))
		if transport, id := peer.SplitAddr(addr); err != nil || id == "" || len(transport) == 0 {
			out.malformed = append(out.malformed, fmt.Errorf(
				"peer address %q is malformed; copy one from `hypha status` on that host, such as /ip4/127.0.0.1/tcp/%d/p2p/12D3KooW", text, DefaultPort))
			continue
		}
		peers = append(peers, addr)
	}
	if len(peers) == 0 && len(out.malformed) > 0 {
		return out, errors.Join(out.malformed...)
	}
	var err error
	if out.peers, err = peer.AddrInfosFromP2pAddrs(peers...); err != nil {
		return out, err
	}
	if out.listen, err = ParseAddrs(cfg.Listen); err != nil {
		return out, fmt.Errorf("listen: %w", err)
	}
	if out.announce, err = ParseAddrs(cfg.Announce); err != nil {
		return out, fmt.Errorf("announce: %w", err)
	}
	for _, addr := range slices.Concat(out.listen, out.announce, peers) {
		if confined && !isLoopback(addr) {
			return out, fmt.Errorf("%s is not a loopback address, and this host has no membership to keep strangers out; "+
				"found a network with `hypha net init`, join one with --join TOKEN, or use --open for a public DHT", addr)
		}
	}
	return out, nil
}

// ParseAddrs reads a host's own addresses, dropping any peer id at the end.
func ParseAddrs(texts []string) ([]ma.Multiaddr, error) {
	var addrs []ma.Multiaddr
	for _, text := range texts {
		addr, err := ma.NewMultiaddr(strings.TrimSpace(text))
		addr, _ = peer.SplitAddr(addr)
		if err != nil || !has(addr, ma.P_TCP) && !has(addr, ma.P_QUIC_V1) {
			return nil, fmt.Errorf("address %q is malformed; write it as /ip4/127.0.0.1/tcp/%d or /ip4/127.0.0.1/udp/%[2]d/quic-v1", text, DefaultPort)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

// heardAddrs returns the well-formed ones among addresses that a peer gave.
func heardAddrs(texts []string) []ma.Multiaddr {
	var addrs []ma.Multiaddr
	for _, text := range texts[:min(len(texts), maxAddrs)] {
		if len(text) > maxAddrLength || !plainAddr.MatchString(text) {
			continue
		}
		if addr, err := ma.NewMultiaddr(text); err == nil {
			if addr, _ = peer.SplitAddr(addr); len(addr) > 0 {
				addrs = append(addrs, addr)
			}
		}
	}
	return addrs
}

func formatAddrs(addrs []ma.Multiaddr, suffix string) []string {
	texts := make([]string, len(addrs))
	for i, addr := range addrs {
		texts[i] = addr.String() + suffix
	}
	return texts
}

func has(addr ma.Multiaddr, code int) bool {
	return slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == code })
}

func isRelayed(addr ma.Multiaddr) bool { return has(addr, ma.P_CIRCUIT) }

func isLoopback(addr ma.Multiaddr) bool {
	if len(addr) > 0 && slices.Contains([]int{ma.P_DNS, ma.P_DNS4, ma.P_DNS6}, addr[0].Code()) {
		return addr[0].Value() == "localhost"
	}
	return manet.IsIPLoopback(addr)
}

// byUsefulness puts first the address that a person should copy.
func byUsefulness(addrs []ma.Multiaddr) []ma.Multiaddr {
	return slices.SortedStableFunc(slices.Values(addrs), moreUseful)
}

func moreUseful(a, b ma.Multiaddr) int {
	rank := func(addr ma.Multiaddr) (rank int) {
		for _, worse := range []bool{isRelayed(addr), !has(addr, ma.P_TCP), isLoopback(addr), !manet.IsPublicAddr(addr)} {
			rank <<= 1
			if worse {
				rank++
			}
		}
		return rank
	}
	return cmp.Compare(rank(a), rank(b))
}

// Addrs returns this host's addresses, each ready for --peer, TCP first.
func (n *node) Addrs() []string {
	return formatAddrs(byUsefulness(n.host.Addrs()), "/p2p/"+n.id.String())
}

// Remember notes where a peer said that it is, to save a lookup.
func (n *node) Remember(p peer.ID, addrs []string) {
	if p != n.id {
		n.host.Peerstore().AddAddrs(p, heardAddrs(addrs), peerstore.RecentlyConnectedAddrTTL)
	}
}

// rankAddrs staggers a dial. Nearby, TCP goes first, because it is over twice
// as fast. Far away, QUIC does, because on a slow link its streams do not wait
// for each other, and because it is what crosses NATs.
func rankAddrs(addrs []ma.Multiaddr) []p2p.AddrDelay {
	const second, relayed = 250 * time.Millisecond, 500 * time.Millisecond
	direct := slices.DeleteFunc(slices.Clone(addrs), isRelayed)
	loopbackTCP := slices.ContainsFunc(direct, func(a ma.Multiaddr) bool { return isLoopback(a) && has(a, ma.P_TCP) })
	var ranked []p2p.AddrDelay
	for _, addr := range addrs {
		var delay time.Duration
		tcp := has(addr, ma.P_TCP)
		switch {
		case isRelayed(addr):
			if len(direct) > 0 {
				delay = relayed
			}
		case !tcp && loopbackTCP && isLoopback(addr):
			continue // TCP says at once that nobody is there; QUIC would take seconds
		case tcp == manet.IsPublicAddr(addr) && slices.ContainsFunc(direct, func(a ma.Multiaddr) bool { return has(a, ma.P_TCP) != tcp }):
			delay = second
		}
		ranked = append(ranked, p2p.AddrDelay{Addr: addr, Delay: delay})
	}
	return ranked
}

// dialGuard keeps a confined host on loopback, whatever addresses it is told.
type dialGuard struct {
	confined bool
	isDown   func(relay peer.ID) bool
}

func (g dialGuard) InterceptAddrDial(_ peer.ID, addr ma.Multiaddr) bool {
	via, circuit := ma.SplitFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
	if len(circuit) > 0 {
		// libp2p tries a peer's relays one at a time, so a dead one would hold
		// up the rest. The dial to a live one is judged when it is made.
		_, relay := peer.SplitAddr(via)
		return !g.isDown(relay)
	}
	return !g.confined || isLoopback(addr)
}

func (dialGuard) InterceptPeerDial(peer.ID) bool                                   { return true }
func (dialGuard) InterceptAccept(p2p.ConnMultiaddrs) bool                          { return true }
func (dialGuard) InterceptSecured(p2p.Direction, peer.ID, p2p.ConnMultiaddrs) bool { return true }
func (dialGuard) InterceptUpgraded(p2p.Conn) (bool, control.DisconnectReason)      { return true, 0 }
