package dht

import (
	"context"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/discovery"
	"github.com/libp2p/go-libp2p/core/peer"
	routingdiscovery "github.com/libp2p/go-libp2p/p2p/discovery/routing"
)

const (
	rendezvousPrefix = "hypha/dht/"
	// rendezvousTimeout allows for a walk of a public network, full of dead peers.
	rendezvousTimeout = time.Minute
)

// meet advertises the node under its network's name and dials the others that
// do. It looks often at first and while alone, and then now and again, in case
// the network started in two places.
func (d *DHT) meet() {
	board := routingdiscovery.NewRoutingDiscovery(d.rendezvous)
	var renewAt time.Time
	warned := false
	for wait := time.Second; ; wait *= 2 {
		var err error
		if d.serving() && !time.Now().Before(renewAt) {
			renewAt, err = d.advertise(board)
		}
		if err == nil {
			err = d.dialAdvertised(board)
		}
		if err != nil && !warned && d.group.Context().Err() == nil {
			warned = true
			d.log.Warn("cannot reach the rendezvous yet; still trying", "network", d.network, "error", err)
		}
		if wait = min(wait, 10*time.Minute); err != nil || d.peerCount() == 0 {
			wait = min(wait, 15*time.Second)
		}
		if !d.pause(wait) {
			return
		}
	}
}

func (d *DHT) advertise(board discovery.Advertiser) (renewAt time.Time, err error) {
	ctx, cancel := context.WithTimeout(d.group.Context(), rendezvousTimeout)
	defer cancel()
	lasts, err := board.Advertise(ctx, rendezvousPrefix+d.network)
	return time.Now().Add(lasts / 2), err
}

func (d *DHT) dialAdvertised(board discovery.Discoverer) error {
	ctx, cancel := context.WithTimeout(d.group.Context(), rendezvousTimeout)
	defer cancel()
	found, err := board.FindPeers(ctx, rendezvousPrefix+d.network, discovery.Limit(100))
	if err != nil {
		return err
	}
	var peers []peer.AddrInfo
	for p := range found {
		peers = append(peers, p)
	}
	peers = slices.DeleteFunc(peers, func(p peer.AddrInfo) bool { return p.ID == d.host.ID() || d.speaks(p.ID) })
	each(d.group.Context(), d, peers, func(p peer.AddrInfo) { _ = d.connect(p) }) // advertisements outlive their nodes
	return nil
}
