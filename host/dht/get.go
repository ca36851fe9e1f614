package dht

import (
	"cmp"
	"context"
	"iter"
	"math"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/pack"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/storage"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// GetOption changes one get.
type GetOption func(*getOptions)

type getOptions struct {
	sufficient float64 // a value that expires no sooner ends the search
	background bool    // a refresh of the cache
}

// Latest hears from all of a key's nearest nodes, and returns the value that
// expires last, or the subkeys of them all. Without it, a get returns the first
// live value that it finds, which may be an old one or part of a dictionary.
func Latest() GetOption { return func(o *getOptions) { o.sufficient = math.Inf(1) } }

// Sufficient is like [Latest], but stops at a value that lasts until t.
func Sufficient(t time.Time) GetOption { return func(o *getOptions) { o.sufficient = toSeconds(t) } }

// Found is the outcome for one of several keys.
type Found struct {
	Result Result
	Err    error
}

// Get returns what key holds, or [ErrNotFound]. A node that holds no records and
// gets no answer cannot tell, and returns [ErrNoPeers].
func (d *DHT) Get(ctx context.Context, key any, opts ...GetOption) (Result, error) {
	found := d.GetMany(ctx, []any{key}, opts...)[0]
	return found.Result, found.Err
}

// GetMany is like [DHT.Get] for each key, in far fewer calls.
func (d *DHT) GetMany(ctx context.Context, keys []any, opts ...GetOption) []Found {
	found := make([]Found, len(keys))
	d.get(ctx, keys, opts, func(i int, f Found) { found[i] = f })
	return found
}

// GetEach is like [DHT.GetMany], but yields each key's index and outcome as soon
// as it is known. Leaving the loop cancels the rest, and [Cancellable] one key.
func (d *DHT) GetEach(ctx context.Context, keys []any, opts ...GetOption) iter.Seq2[int, Found] {
	return func(yield func(int, Found) bool) {
		var search sync.WaitGroup
		defer search.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		// With room for every key, a slow loop body holds up nobody who shares the search.
		found, ready := make([]Found, len(keys)), make(chan int, len(keys))
		search.Go(func() {
			d.get(ctx, keys, opts, func(i int, f Found) {
				found[i] = f
				ready <- i
			})
		})
		for range keys {
			if i := <-ready; !yield(i, found[i]) {
				return
			}
		}
	}
}

// get calls deliver once for each key, perhaps concurrently, before it returns.
func (d *DHT) get(ctx context.Context, keys []any, opts []GetOption, deliver func(int, Found)) {
	r := reading{DHT: d, deliver: deliver}
	for _, opt := range opts {
		opt(&r.getOptions)
	}
	quests := make([]*quest, 0, len(keys))
	for i, k := range keys {
		q := &quest{index: i}
		var err error
		k, q.own = cutContext(k)
		q.key, err = parseKey(k)
		if err = cmp.Or(err, d.ended(ctx), q.cancelled()); err != nil {
			deliver(i, Found{Err: err})
			continue
		}
		quests = append(quests, q)
	}
	for len(quests) > 0 {
		quests = r.round(ctx, quests)
	}
}

// reading is one call of get.
type reading struct {
	*DHT
	getOptions
	deliver func(int, Found)
}

// quest gathers what is held under one key.
type quest struct {
	key
	index   int
	own     context.Context // nil unless the key is Cancellable
	union   storage.Union
	vetted  map[string]*candidate // those in union, by subkey
	lacking []*routing.Contact    // answered without a value
	remote  bool                  // a peer added to union
	cached  bool                  // the cache did
	led     *sharedGet
	done    bool
}

func (r *reading) satisfied(q *quest) bool {
	expires := q.union.Expires()
	return expires > 0 && expires >= r.sufficient && !math.IsInf(r.sufficient, 1)
}

// round returns the quests that waited for another get in vain.
func (r *reading) round(ctx context.Context, quests []*quest) (again []*quest) {
	r.readLocally(ctx, quests)
	var mine []*quest
	var followers sync.WaitGroup
	var mu sync.Mutex
	for _, q := range quests {
		if r.satisfied(q) {
			r.refreshIfExpiring(q)
			r.conclude(q, nil)
		} else if leader := r.share(q); leader == nil {
			mine = append(mine, q)
		} else {
			followers.Go(func() {
				if !r.follow(ctx, q, leader) {
					mu.Lock()
					defer mu.Unlock()
					again = append(again, q)
				}
			})
		}
	}
	r.readRemotely(ctx, mine)
	followers.Wait()
	return again
}

func (r *reading) readLocally(ctx context.Context, quests []*quest) {
	var batch []candidate
	now := r.seconds()
	for i, q := range quests {
		var held []storage.Record
		held, q.cached = r.records.get(q.id, now)
		batch = q.appendWanted(batch, i, held, now)
	}
	r.merge(ctx, r.host.ID(), quests, batch)
}

func (r *reading) readRemotely(ctx context.Context, quests []*quest) {
	l := lookup{targets: make([]ID, len(quests)), hopeful: !math.IsInf(r.sufficient, 1)}
	for i, q := range quests {
		l.targets[i] = q.id
	}
	l.read = func(from *routing.Contact, targets []int, results []*wire.FindResult) (satisfied []int) {
		var batch []candidate
		now := r.seconds()
		for i, target := range targets {
			if q := quests[target]; q.done {
				continue
			} else if results[i].Kind == wire.FindResult_NONE {
				q.noteLacking(from, r.caching.Nearest)
			} else {
				batch = q.appendWanted(batch, target, decodeValue(results[i]), now)
			}
		}
		r.merge(ctx, from.Peer, quests, batch)
		for _, target := range targets {
			if r.satisfied(quests[target]) {
				satisfied = append(satisfied, target)
			}
		}
		return satisfied
	}
	l.finish = func(target int, answered []*routing.Contact) {
		q := quests[target]
		if q.done {
			return // it was cancelled
		}
		if len(answered) == 0 && !r.serving() && q.union.Expires() == 0 {
			r.conclude(q, errAlone)
		} else {
			r.conclude(q, nil)
		}
	}
	defer r.heedCancels(&l, quests)()
	err := r.search(ctx, l)
	for _, q := range quests {
		if !q.done {
			r.conclude(q, err)
		}
	}
	r.cacheNearby(quests)
}

func (q *quest) appendWanted(batch []candidate, index int, held []storage.Record, now float64) []candidate {
	for _, record := range held {
		if record.Expires > now && q.union.Wants(record) {
			if q.name != nil {
				record.Name = q.name
			}
			batch = append(batch, candidate{Record: record, id: q.id, index: index})
		}
	}
	return batch
}

func (r *reading) merge(ctx context.Context, from peer.ID, quests []*quest, batch []candidate) {
	for i := range batch {
		batch[i].read = true
	}
	r.vet(ctx, from, batch)
	for i := range batch {
		c := &batch[i]
		if c.err != nil {
			r.log.Debug("ignored a DHT record", "key", c.id, "from", from, "reason", c.err)
		} else if q := quests[c.index]; q.add(c) && from != r.host.ID() {
			q.remote = true
		}
	}
}

func (q *quest) add(c *candidate) bool {
	if !q.union.Add(c.Record) {
		return false
	}
	if q.vetted == nil {
		q.vetted = map[string]*candidate{}
	}
	q.vetted[string(c.Subkey)] = c
	return true
}

// winners returns the records that make up the result, and are still live.
func (q *quest) winners(now float64) (winners []*candidate) {
	for _, record := range q.union.Records() {
		if record.Expires > now {
			winners = append(winners, q.vetted[string(record.Subkey)])
		}
	}
	return winners
}

func (r *reading) conclude(q *quest, err error) {
	q.done = true
	var winners []*candidate
	if err == nil {
		winners = q.winners(r.seconds())
		r.cacheLocally(q, winners)
	}
	r.release(q, winners, err == nil)
	if len(winners) == 0 {
		r.deliver(q.index, Found{Err: cmp.Or(err, ErrNotFound)})
	} else {
		r.deliver(q.index, Found{Result: newResult(winners)})
	}
}

// newResult cannot fail, because vet has checked every encoding.
func newResult(winners []*candidate) (r Result) {
	for _, c := range winners {
		value, _ := pack.Unmarshal(c.bare)
		expires := toTime(c.Expires)
		if len(c.Subkey) == 0 {
			return Result{Value: value, Expires: expires}
		}
		subkey, _ := pack.Unmarshal(c.Subkey)
		subkey, _ = cutOwner(subkey)
		r.Subkeys = append(r.Subkeys, Subkey{subkey, value, expires, c.owner})
		if expires.After(r.Expires) {
			r.Expires = expires
		}
	}
	return r
}
