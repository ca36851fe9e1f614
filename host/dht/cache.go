package dht

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

// Caching holds the policies that trade freshness for speed. None of them can
// make a get with [Latest] miss a value. The zero Caching turns them all off.
type Caching struct {
	// Bytes bounds the cache. The records nearest to expiry leave first.
	Bytes int
	// Locally keeps what a get finds.
	Locally bool
	// OnStore keeps what a store writes, and forgets the key if the store fails
	// or is of a subkey.
	OnStore bool
	// Nearest is how many nodes that a get asked in vain are sent what it found.
	Nearest int
	// RefreshBefore fetches a cached key anew, in the background, when it is
	// read within this time of expiring.
	RefreshBefore time.Duration
	// ShareGets lets concurrent gets of one key use one search. Those with
	// Latest never do, since the search may have begun before a store.
	ShareGets bool
}

// DefaultCaching returns the policies that a node has unless told otherwise.
func DefaultCaching() Caching {
	return Caching{Bytes: 32 << 20, Locally: true, OnStore: true, Nearest: 1, RefreshBefore: 5 * time.Second, ShareGets: true}
}

func (r *reading) cacheLocally(q *quest, winners []*candidate) {
	if !q.remote || !r.caching.Locally && !r.background {
		return
	}
	now := r.seconds()
	for _, c := range winners {
		if r.admit(c) == nil {
			_ = r.records.put(c, true, r.host.ID(), now) // the cache may refuse
		}
	}
}

// noteLacking keeps the limit nodes nearest to the key.
func (q *quest) noteLacking(c *routing.Contact, limit int) {
	i, _ := slices.BinarySearchFunc(q.lacking, c, func(a, b *routing.Contact) int { return routing.Compare(&q.id, &a.ID, &b.ID) })
	if i < limit {
		q.lacking = slices.Insert(q.lacking[:min(len(q.lacking), limit-1)], i, c)
	}
}

func (r *reading) cacheNearby(quests []*quest) {
	parcels := map[peer.ID]*receipt{}
	now := r.seconds()
	for _, q := range quests {
		for _, to := range q.lacking {
			if parcels[to.Peer] == nil {
				parcels[to.Peer] = &receipt{to: to}
			}
			parcels[to.Peer].batch = append(parcels[to.Peer].batch, q.winners(now)...)
		}
	}
	for _, p := range parcels {
		if len(p.batch) > 0 {
			r.chore(func() { r.send(p.to, p.batch, true) })
		}
	}
}

// refreshPause keeps a busy key whose writer is gone from being searched for on
// every read.
const refreshPause = time.Second

func (r *reading) refreshIfExpiring(q *quest) {
	if !q.cached || q.union.Expires()-r.seconds() > r.caching.RefreshBefore.Seconds() {
		return
	}
	if last, ok := r.refreshed.Get(q.id); !ok || time.Since(last) >= refreshPause {
		r.refreshed.Add(q.id, time.Now())
		offer(r.expiring, q.key)
	}
}

func (d *DHT) refreshCache() {
	r := reading{DHT: d, getOptions: getOptions{sufficient: math.Inf(1), background: true}, deliver: func(int, Found) {}}
	for {
		var quests []*quest
		for _, k := range gather(d, d.expiring, d.keysPerCall) {
			quests = append(quests, &quest{key: k})
		}
		if quests == nil {
			return
		}
		r.round(d.group.Context(), quests)
	}
}

// sharedGets holds the gets that others may wait for.
type sharedGets struct {
	mu     sync.Mutex
	shared map[ID]*sharedGet
}

type sharedGet struct {
	sufficient float64
	done       chan struct{}
	winners    []*candidate
	complete   bool // the search ran to its end
}

// share returns the get that q should wait for. If there is none, q's is
// offered to others.
func (r *reading) share(q *quest) *sharedGet {
	if !r.caching.ShareGets || math.IsInf(r.sufficient, 1) {
		return nil
	}
	r.gets.mu.Lock()
	defer r.gets.mu.Unlock()
	if leader := r.gets.shared[q.id]; leader != nil {
		if leader.sufficient >= r.sufficient {
			return leader
		}
		return nil
	}
	if r.gets.shared == nil {
		r.gets.shared = map[ID]*sharedGet{}
	}
	q.led = &sharedGet{sufficient: r.sufficient, done: make(chan struct{})}
	r.gets.shared[q.id] = q.led
	return nil
}

// unshare keeps the gets that follow a store from waiting for one that began before it.
func (f *sharedGets) unshare(id ID, only *sharedGet) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if only == nil || f.shared[id] == only {
		delete(f.shared, id)
	}
}

func (r *reading) release(q *quest, winners []*candidate, complete bool) {
	if q.led != nil {
		r.gets.unshare(q.id, q.led)
		q.led.winners, q.led.complete = winners, complete
		close(q.led.done)
	}
}

// follow reports false if the leader gave up, and q must be searched for after all.
func (r *reading) follow(ctx context.Context, q *quest, leader *sharedGet) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer q.onCancel(cancel)()
	if _, err := receive(ctx, r.DHT, leader.done); err != nil {
		r.conclude(q, cmp.Or(q.cancelled(), err))
		return true
	}
	if !leader.complete {
		return false
	}
	for _, c := range leader.winners {
		q.add(c)
	}
	r.conclude(q, nil)
	return true
}
