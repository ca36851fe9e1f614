package dht

import (
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// Joining a network and merging two are the same process. A node that meets a
// stranger searches for its own id, starting from that stranger alone. If that
// turns up new neighbours, the stranger knew a part of the network that we did
// not, so the node introduces itself in each other region of that part. Those
// nodes, and the new neighbours, now have a stranger of their own. It ends when
// nobody finds a new neighbour.

const (
	explorePause = 250 * time.Millisecond
	// maxGuides bounds how many of a round's strangers are used for introductions.
	maxGuides = 8
)

// worthExploring is called with d.mu held. It must not hold for the far nodes
// that searches meet, or each search would set off more.
func (d *DHT) worthExploring(c *routing.Contact, stranger bool, m message) bool {
	if ping, ok := m.(*wire.PingRequest); ok && ping.Validate {
		return true
	}
	return stranger && (slices.Contains(d.table.Nearest(nil, &d.id, d.bucketSize, ""), c) || d.hostDialled(c.Peer))
}

// hostDialled reports whether our host connected to p for reasons of its own.
func (d *DHT) hostDialled(p peer.ID) bool {
	return !d.dialled.Contains(p) && slices.ContainsFunc(d.host.Network().ConnsToPeer(p), func(c network.Conn) bool {
		return c.Stat().Direction == network.DirOutbound
	})
}

func (d *DHT) explore() {
	var known []ID
	for {
		strangers := gather(d, d.strangers, 32)
		if strangers == nil {
			return
		}
		before := d.neighbours()
		_ = d.search(d.group.Context(), lookup{targets: slices.Repeat([]ID{d.id}, len(strangers)), from: strangers})
		after := d.neighbours()
		// One new neighbour who came by itself is just a node that joined.
		if countNew(before, after) > 0 || countNew(known, after) > 1 {
			d.introduceAround(strangers[:min(len(strangers), maxGuides)])
		}
		known = after
		d.pause(explorePause)
	}
}

func (d *DHT) neighbours() (ids []ID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, c := range d.table.Nearest(nil, &d.id, d.bucketSize, "") {
		ids = append(ids, c.ID)
	}
	return ids
}

func countNew(before, after []ID) (n int) {
	for _, id := range after {
		if !slices.Contains(before, id) {
			n++
		}
	}
	return n
}

// introduceAround also fills the far buckets of a node that has just joined.
func (d *DHT) introduceAround(guides []*routing.Contact) {
	d.mu.Lock()
	regions := d.table.Regions()
	d.mu.Unlock()
	var met []*routing.Contact
	l := lookup{finish: func(_ int, nearest []*routing.Contact) {
		if len(nearest) > 0 && !slices.Contains(met, nearest[0]) {
			met = append(met, nearest[0])
		}
	}}
	for _, guide := range guides {
		l.targets = append(l.targets, regions...)
		l.from = append(l.from, slices.Repeat([]*routing.Contact{guide}, len(regions))...)
	}
	_ = d.search(d.group.Context(), l)
	each(d.group.Context(), d, met, func(c *routing.Contact) { _, _, _ = d.ping(c, d.serving()) })
}
