package dht

import (
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// heard updates the routing table after a request or a response. It returns the
// id under which the sender holds records, or nil if it must hold none.
func (d *DHT) heard(in carrier.Message, m message) *ID {
	id, holds := routing.ParseID(m.GetNode().GetId())
	d.mu.Lock()
	defer d.mu.Unlock()
	d.blacklist.Pardon(in.From)
	if !holds || in.Relayed {
		d.table.Remove(in.From)
		return nil
	}
	_, ponged := m.(*wire.PingResponse)
	c := d.table.Contact(in.From)
	stranger := c == nil || c.ID != id || c.Epoch != m.GetNode().Epoch
	if stranger || ponged || len(c.Addrs) == 0 {
		c = &routing.Contact{ID: id, Peer: in.From, Epoch: m.GetNode().Epoch, Addrs: packAddrs(d.host.Peerstore().Addrs(in.From))}
	}
	newcomer, probe := d.table.Seen(c, time.Now())
	if probe != nil {
		d.chore(func() { _, _, _ = d.ping(probe, false) }) // the outcome reaches the table by itself
	}
	if newcomer {
		offer(d.newcomers, c)
	}
	if d.worthExploring(c, stranger, m) {
		offer(d.strangers, c)
	}
	return &c.ID
}

// lost updates the routing table after a call that got no answer.
func (d *DHT) lost(p peer.ID, cause error) {
	d.log.Debug("DHT peer did not answer", "peer", p, "error", cause)
	d.mu.Lock()
	member := d.table.Contact(p) != nil
	d.table.Remove(p)
	d.blacklist.Fail(p, time.Now())
	d.mu.Unlock()
	if member {
		d.greet(p) // it may only have been busy
	}
}

func (d *DHT) banned(p peer.ID) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.blacklist.Banned(p, time.Now())
}

// watch follows the host's connections and addresses.
func (d *DHT) watch(events event.Subscription) {
	defer events.Close()
	private := false
	for {
		e, err := receive(d.group.Context(), d, events.Out())
		if err != nil {
			return
		}
		switch e := e.(type) {
		case event.EvtPeerIdentificationCompleted:
			d.greet(e.Peer)
			continue
		case event.EvtPeerProtocolsUpdated:
			d.greet(e.Peer)
			continue
		case event.EvtLocalReachabilityChanged:
			private = e.Reachability == network.ReachabilityPrivate
		}
		if now := !private && d.hasDirectAddr(); d.reachable.Swap(now) != now && !d.client {
			d.log.Info("DHT role changed with the host's reachability", "holds_records", now)
			for _, p := range d.host.Network().Peers() {
				d.greet(p)
			}
		}
	}
}

// speaks reports whether p is connected and serves a DHT.
func (d *DHT) speaks(p peer.ID) bool {
	id, _ := d.host.Peerstore().FirstSupportedProtocol(p, d.carrier.Protocols()...)
	return id != "" && len(d.host.Network().ConnsToPeer(p)) > 0
}

// greet pings p until it answers, for as long as it is connected. It may not
// serve us at once, as when it has yet to check our membership.
func (d *DHT) greet(p peer.ID) {
	if !d.speaks(p) {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if again, ok := d.greeting[p]; ok {
		offer(again, struct{}{})
		return
	}
	again := make(chan struct{}, 1)
	d.greeting[p] = again
	d.group.Go(func() {
		for wait := 100 * time.Millisecond; ; wait = min(2*wait, time.Minute) {
			_, _, err := d.ping(&routing.Contact{Peer: p}, false)
			if (err == nil || !d.speaks(p)) && d.endGreeting(p) {
				return
			}
			select {
			case <-again:
			case <-time.After(wait):
			case <-d.group.Context().Done():
				return
			}
		}
	})
}

// endGreeting reports false if there was news of p during the last ping.
func (d *DHT) endGreeting(p peer.ID) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.greeting[p]) > 0 {
		return false
	}
	delete(d.greeting, p)
	return true
}
