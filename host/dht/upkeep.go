package dht

import (
	"crypto/rand"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

// refreshBuckets searches the ranges that have been quiet, and compares clocks anew.
func (d *DHT) refreshBuckets() {
	var random ID
	rand.Read(random[:])
	now := time.Now()
	d.mu.Lock()
	targets := d.table.Stale(now.Add(-d.refresh), now, random)
	sample := d.table.Nearest(nil, &random, maxClockSamples, "")
	d.mu.Unlock()
	_ = d.search(d.group.Context(), lookup{targets: targets})
	each(d.group.Context(), d, sample, func(c *routing.Contact) { _, _, _ = d.ping(c, false) })
}

// handOver gives each newcomer the records for which it is now one of the
// nearest nodes. Every replica does so, since any of them may be the last.
func (d *DHT) handOver() {
	for {
		newcomers := gather(d, d.newcomers, cap(d.newcomers))
		if newcomers == nil {
			return
		}
		owed := make(map[ID][]ID, len(newcomers))
		for _, c := range newcomers {
			owed[c.ID] = nil
		}
		var holders []*routing.Contact
		var moved []ID
		for _, id := range d.records.replicatedKeys() {
			d.mu.Lock()
			holders = d.table.Nearest(holders[:0], &id, d.replicas, "")
			d.mu.Unlock()
			for _, c := range holders {
				if keys, ok := owed[c.ID]; ok && !d.displaces(&id, c, holders) {
					owed[c.ID] = append(keys, id)
					if len(moved) < d.keysPerCall && !slices.Contains(moved, id) {
						moved = append(moved, id)
					}
				}
			}
		}
		each(d.group.Context(), d, newcomers, func(c *routing.Contact) { d.handOverKeys(c, owed[c.ID]) })
		// After a merge there may be nodes nearer still, which meeting makes
		// newcomers in turn. A node's keys lie close together, so a few will do.
		_ = d.search(d.group.Context(), lookup{targets: moved})
	}
}

// displaces reports whether this node takes c's place among a key's holders.
func (d *DHT) displaces(id *ID, c *routing.Contact, holders []*routing.Contact) bool {
	return len(holders) == d.replicas && c == holders[d.replicas-1] && routing.Compare(id, &d.id, &c.ID) < 0
}

func (d *DHT) handOverKeys(to *routing.Contact, keys []ID) {
	for chunk := range slices.Chunk(keys, d.limits.KeysPerCall) {
		var batch []*candidate
		for _, id := range chunk {
			for _, r := range d.records.replicated(id, d.seconds()) {
				batch = append(batch, &candidate{Record: r, id: id})
			}
		}
		if slices.ContainsFunc(d.send(to, batch, false), func(err error) bool { return err != nil && !refused(err) }) {
			return
		}
	}
}
