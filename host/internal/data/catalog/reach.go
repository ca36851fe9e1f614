package catalog

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

const dialTimeout = 4 * time.Second

// Reachable returns those of the peers that answer, in order.
func (c Catalog) Reachable(ctx context.Context, peers []string) (alive []string) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	var mu sync.Mutex
	var dials sync.WaitGroup
	for _, text := range slices.Compact(slices.Sorted(slices.Values(peers))) {
		dials.Go(func() {
			id, err := peer.Decode(text)
			if err == nil && (id == c.Network.ID() || c.Network.Host().Connect(ctx, peer.AddrInfo{ID: id}) == nil) {
				mu.Lock()
				defer mu.Unlock()
				alive = append(alive, text)
			}
		})
	}
	dials.Wait()
	slices.Sort(alive)
	return alive
}

// dropDead is needed because announcements outlive a node that dies.
func (c Catalog) dropDead(ctx context.Context, listings []Listing) {
	var announced []string
	for _, l := range listings {
		announced = append(announced, l.Replicas...)
	}
	alive := c.Reachable(ctx, announced)
	for i, l := range listings {
		listings[i].Replicas = slices.DeleteFunc(l.Replicas, func(replica string) bool {
			_, found := slices.BinarySearch(alive, replica)
			return !found
		})
	}
}
