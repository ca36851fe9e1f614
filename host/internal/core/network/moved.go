package network

import (
	"slices"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// A laptop sleeps, and wakes on another network. Its connections are then dead,
// and TCP would take a quarter of a minute or more to say so.

// suspension is the leap of the wall clock that is taken for a sleep, during
// which the monotonic clock stands still. Peers outwait a shorter one.
const suspension = 5 * time.Second

// wake tests every connection. Nothing has been sent for a while, so no ping
// waits behind bulk data.
func (cs *contacts) wake() {
	for _, conn := range cs.host.Network().Conns() {
		cs.tasks.Go(func() { cs.closeIfDead(conn, quicProbeTimeout) })
	}
}

// closeStranded closes the connections from addresses that the machine has lost.
func (n *node) closeStranded() {
	conns := slices.DeleteFunc(n.host.Network().Conns(), func(c p2p.Conn) bool { return !isStranded(c.LocalMultiaddr(), nil) })
	if len(conns) == 0 {
		return // which spares most idle hosts the look at their interfaces
	}
	own, err := manet.InterfaceMultiaddrs()
	for _, conn := range conns {
		if err == nil && isStranded(conn.LocalMultiaddr(), own) {
			n.log.Info("closing a connection from an address that this machine no longer has", "addr", conn.LocalMultiaddr())
			conn.Close()
		}
	}
}

// isStranded is for TCP alone. QUIC's socket is bound to no one address.
func isStranded(local ma.Multiaddr, own []ma.Multiaddr) bool {
	ip, err := manet.ToIP(local)
	if err != nil || !has(local, ma.P_TCP) || ip.IsLoopback() || ip.IsUnspecified() {
		return false
	}
	return !slices.ContainsFunc(own, func(addr ma.Multiaddr) bool {
		other, err := manet.ToIP(addr)
		return err == nil && other.Equal(ip)
	})
}
