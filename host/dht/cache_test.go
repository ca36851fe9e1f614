package dht_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/dht"
)

func caching(c dht.Caching) dht.Option {
	c.Bytes = 1 << 20
	return dht.WithCaching(c)
}

func (n *network) isLocal(reader node, key, want any) bool {
	n.Helper()
	return timed(func() { n.reads(reader, key, want) }) == 0
}

func TestWhatAGetFindsIsCachedOnlyIfAsked(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start()
		n.ok(n.put(holder, "key", "v", time.Hour))
		for _, on := range []bool{false, true} {
			reader := n.join(holder, dht.ClientMode(), caching(dht.Caching{Locally: on}))
			equal(n, []bool{n.isLocal(reader, "key", "v"), n.isLocal(reader, "key", "v")}, []bool{false, on})
		}
	})
}

func TestAStoreUpdatesOrClearsTheCache(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start()
		writer := n.join(holder, dht.ClientMode(), caching(dht.Caching{OnStore: true}))
		n.ok(n.put(writer, "key", "mine", time.Minute))
		equal(n, n.isLocal(writer, "key", "mine"), true)
		n.ok(n.put(holder, "key", "theirs", time.Hour))
		n.refused(n.put(writer, "key", "mine again", 2*time.Minute), dht.ErrStale, "")
		equal(n, n.isLocal(writer, "key", "theirs"), false)
	})
}

func TestAFoundValueIsCachedOnTheNearestNodeWithoutIt(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := byDistance(n.cluster(4, dht.WithReplicas(1)), "key")
		n.ok(n.put(nodes[0], "key", "v", time.Hour))
		n.reads(n.join(nodes[0], dht.ClientMode(), caching(dht.Caching{Nearest: 2})), "key", "v", dht.Latest())
		n.rest()
		for i, want := range []int{0, 1, 1, 0} {
			equal(n, nodes[i].Stats().CachedRecords, want)
		}
		equal(n, recordCounts(nodes), []int{1, 0, 0, 0})
	})
}

func TestACachedKeyInUseIsRefreshedBeforeItExpires(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start()
		reader := n.join(holder, dht.ClientMode())
		for _, key := range []string{"used", "idle"} {
			n.ok(n.put(holder, key, "old", 10*time.Second))
			n.reads(reader, key, "old")
			n.ok(n.put(holder, key, "new", time.Hour))
		}
		time.Sleep(7 * time.Second)
		n.reads(reader, "used", "old")
		time.Sleep(7 * time.Second)
		equal(n, []bool{n.isLocal(reader, "used", "new"), n.isLocal(reader, "idle", "new")}, []bool{true, false})
	})
}

func TestTheCacheIsBounded(t *testing.T) {
	simulate(t, func(n *network) {
		writer := n.join(n.start(), dht.ClientMode(), dht.WithCaching(dht.Caching{Bytes: 2500, OnStore: true}))
		keys, entries := numbered(100)
		n.ok(errors.Join(writer.StoreMany(n.Context(), entries)...))
		equal(n, writer.Stats().CachedRecords, 11)
		n.readsNumbered(writer, keys)
	})
}

func TestAWritersQuotaDoesNotShrinkTheCache(t *testing.T) {
	simulate(t, func(n *network) {
		writer := n.join(n.start(), dht.ClientMode(), dht.WithLimits(dht.Limits{BytesPerWriter: 1000}))
		_, entries := numbered(100)
		n.ok(errors.Join(writer.StoreMany(n.Context(), entries)...))
		equal(n, writer.Stats().CachedRecords, 100)
	})
}

func TestConcurrentGetsShareOneSearch(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start()
		n.ok(n.put(holder, "key", "v", time.Hour))
		for share, want := range map[bool]int32{true: 1, false: 10} {
			var replies atomic.Int32
			count := dht.WithValidators(dht.ValidatorFunc(func(dht.Record) error { replies.Add(1); return nil }))
			reader := n.join(holder, dht.ClientMode(), caching(dht.Caching{ShareGets: share}), count)
			var gets sync.WaitGroup
			for range 10 {
				gets.Go(func() { n.reads(reader, "key", "v") })
			}
			gets.Wait()
			equal(n, replies.Load(), want)
		}
	})
}

func TestASharedGetOutlivesItsCancelledLeader(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start()
		reader := n.join(holder, dht.ClientMode())
		n.ok(n.put(holder, "key", "v", time.Hour))
		ctx, cancel := context.WithTimeout(n.Context(), latency)
		defer cancel()
		leader := make(chan error)
		go func() {
			_, err := reader.Get(ctx, "key")
			leader <- err
		}()
		time.Sleep(latency / 2)
		n.reads(reader, "key", "v")
		n.refused(<-leader, context.DeadlineExceeded, "")
	})
}
