package dht_test

import (
	"context"
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/dht"
)

func TestRecordsLandOnTheNearestNodes(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := byDistance(n.cluster(12, dht.WithBuckets(4, 2), dht.WithReplicas(3)), "key")
		n.ok(n.put(nodes[11], "key", "value", time.Minute))
		equal(n, recordCounts(nodes), []int{1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0})
		for _, reader := range nodes {
			n.reads(reader, "key", "value")
		}
		for i, found := range must(nodes[11].Nearest(n.Context(), 4, "key"))[0] {
			equal(n, found, dht.Node{ID: nodes[i].ID(), Peer: nodes[i].host.ID()})
		}
	})
}

func TestOnlyALaterExpirationWins(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := byDistance(n.cluster(7), "key")
		expires := in(time.Minute)
		n.ok(nodes[0].Store(n.Context(), dht.Entry{Key: "key", Value: "first", Expires: expires}))
		for _, writer := range []node{nodes[0], nodes[6]} {
			n.refused(writer.Store(n.Context(), dht.Entry{Key: "key", Value: "tie", Expires: expires}), dht.ErrStale, "same expiration")
			n.refused(n.put(writer, "key", "sooner", time.Second), dht.ErrStale, "later expiration is held")
			n.refused(n.put(writer, "key", "past", -time.Second), dht.ErrInvalid, "expired")
		}
		n.refused(nodes[0].Store(n.Context(), dht.Entry{Key: "key"}), dht.ErrInvalid, "set Expires")
		n.reads(nodes[5], "key", "first")

		n.ok(n.put(nodes[6], "key", "later", time.Hour))
		n.reads(nodes[5], "key", "first") // from its cache
		n.reads(nodes[5], "key", "first", dht.Sufficient(in(time.Second)))
		n.reads(nodes[5], "key", "later", dht.Sufficient(in(2*time.Minute)))
		n.ok(n.put(nodes[6], "key", "latest", 2*time.Hour))
		n.reads(nodes[5], "key", "latest", dht.Latest())
	})
}

func TestSubkeysExpireOneByOneAndAreFreedUnread(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(3)
		n.ok(n.putSubkey(nodes[0], "party", "alice", "yes", 10*time.Second))
		n.ok(n.putSubkey(nodes[1], "party", 7, "no", 20*time.Second))
		n.reads(nodes[2], "party", map[any]any{"alice": "yes", int64(7): "no"})
		time.Sleep(11 * time.Second)
		n.reads(nodes[2], "party", map[any]any{int64(7): "no"})
		time.Sleep(11 * time.Second)
		equal(n, nodes[0].Stats(), dht.Stats{Peers: 2})
		n.misses(nodes[2], "party")
	})
}

func TestPlainValuesAndDictionariesReplaceEachOther(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(2)
		n.ok(n.put(nodes[0], "key", "plain", 2*time.Minute))
		n.refused(n.putSubkey(nodes[0], "key", "a", 1, time.Minute), dht.ErrStale, "")
		n.ok(n.putSubkey(nodes[0], "key", "a", "sub", 3*time.Minute))
		n.reads(nodes[1], "key", map[any]any{"a": "sub"}, dht.Latest())
		n.ok(n.put(nodes[0], "key", nil, 4*time.Minute))
		n.reads(nodes[1], "key", nil, dht.Latest())
	})
}

func TestLatestMergesSubkeysAcrossReplicas(t *testing.T) {
	simulate(t, func(n *network) {
		// Only a client knows both nodes, so they never meet.
		left, right := n.start(near("party", 1)), n.start(near("party", 2))
		n.ok(n.putSubkey(left, "party", "alice", "maybe", time.Minute))
		n.ok(n.putSubkey(left, "party", "bob", "yes", time.Minute))
		n.ok(n.putSubkey(right, "party", "alice", "yes", time.Hour))
		reader := n.start(dht.ClientMode())
		n.ok(reader.Bootstrap(n.Context(), left.info(), right.info()))
		n.reads(reader, "party", map[any]any{"alice": "yes", "bob": "yes"}, dht.Latest())
	})
}

func TestBulkCallsCostFewRoundTrips(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(8)
		keys, entries := numbered(600)
		took := timed(func() {
			n.ok(errors.Join(nodes[0].StoreMany(n.Context(), entries)...))
			n.readsNumbered(nodes[1], keys)
		})
		if trips := took / (2 * latency); trips > 60 {
			n.Errorf("storing and reading 600 keys took %d round trips", trips)
		}
	})
}

func TestOneBadEntryDoesNotFailItsBatch(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(2)
		_, entries := numbered(3)
		entries[1].Value = make(chan int)
		errs := nodes[0].StoreMany(n.Context(), entries)
		n.refused(errs[1], dht.ErrInvalid, "chan int")
		found := nodes[1].GetMany(n.Context(), []any{0, 1, 2, 2, func() {}})
		equal(n, []error{errs[0], errs[2], found[0].Err, found[1].Err, found[2].Err, found[3].Err}, []error{nil, nil, nil, dht.ErrNotFound, nil, nil})
		n.refused(found[4].Err, dht.ErrInvalid, "key")
	})
}

func TestGetEachYieldsAsKeysAreFoundAndStopsOnBreak(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(3)
		reader := n.join(nodes[0], dht.ClientMode())
		n.ok(n.put(nodes[0], "present", true, time.Hour))
		byDistance(nodes, "present")[2].hang()
		took := timed(func() {
			for i, found := range reader.GetEach(n.Context(), []any{"absent", "present"}) {
				equal(n, []any{i, found.Result.Value}, []any{1, true})
				break
			}
		})
		if took > time.Second {
			n.Errorf("a found key waited %v for a missing one", took)
		}
	})
}

func TestExcludeSelfLeavesNoReplicaOnTheWriter(t *testing.T) {
	simulate(t, func(n *network) {
		alone := n.start()
		n.refused(n.put(alone, "key", 1, time.Hour, dht.ExcludeSelf()), dht.ErrNoPeers, "")
		nodes := byDistance(n.cluster(4, dht.WithReplicas(2)), "key")
		n.ok(n.put(nodes[0], "key", 1, time.Hour, dht.ExcludeSelf()))
		equal(n, recordCounts(nodes), []int{0, 1, 1, 0})
		equal(n, nodes[0].Stats().CachedRecords, 1)
	})
}

func slowCheck(delay time.Duration) dht.Option {
	return dht.WithCheck(func(ctx context.Context, _ []dht.Record) []error {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
		return nil
	})
}

func TestFirstReplicaDoesNotWaitForTheRest(t *testing.T) {
	simulate(t, func(n *network) {
		quick := n.start()
		slow, writer := n.join(quick, slowCheck(time.Second)), n.join(quick, dht.ClientMode())
		first := timed(func() { n.ok(n.put(writer, "a", 1, time.Hour, dht.FirstReplica())) })
		all := timed(func() { n.ok(n.put(writer, "b", 1, time.Hour)) })
		if first >= time.Second || all < time.Second {
			n.Errorf("the first replica took %v, and all took %v", first, all)
		}
		equal(n, slow.Stats().Records, 2)
	})
}

func TestAReplicaThatDoesNotAnswerIsReplacedByTheNext(t *testing.T) {
	simulate(t, func(n *network) {
		stuck := n.start(near("key", 1), slowCheck(time.Hour))
		next, writer := n.join(stuck, near("key", 2)), n.join(stuck, dht.ClientMode(), dht.WithReplicas(1))
		n.ok(n.put(writer, "key", 1, time.Hour))
		equal(n, next.Stats().Records, 1)
	})
}

func TestParallelCallsAreCapped(t *testing.T) {
	simulate(t, func(n *network) {
		writer := n.join(n.cluster(4, slowCheck(time.Second))[0], dht.ClientMode(), dht.WithParallelCalls(2))
		equal(n, timed(func() { n.ok(n.put(writer, "key", 1, time.Hour)) }).Truncate(time.Second), 2*time.Second)
	})
}

func TestCallsEndWithTheirContextOrTheNode(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(2)
		nodes[1].hang()
		ctx, cancel := context.WithTimeout(n.Context(), time.Second)
		defer cancel()
		n.refused(nodes[0].Store(ctx, dht.Entry{Key: 1, Expires: in(time.Hour)}), context.DeadlineExceeded, "")

		time.AfterFunc(time.Second, func() { check(nodes[0].Close()) })
		_, err := nodes[0].Get(n.Context(), 1)
		n.refused(err, dht.ErrClosed, "")
		n.refused(n.put(nodes[0], 1, 1, time.Hour), dht.ErrClosed, "")
	})
}

func TestLargeValuesSpanSeveralMessages(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start(dht.WithLimits(dht.Limits{ValueBytes: 1 << 20}))
		client := n.join(holder, dht.ClientMode(), noCache, dht.WithLimits(dht.Limits{ValueBytes: 1 << 20}))
		keys, entries := numbered(5)
		for i := range entries {
			entries[i].Value = slices.Repeat([]byte{byte(i)}, 900<<10)
		}
		n.ok(errors.Join(client.StoreMany(n.Context(), entries)...))
		for i, found := range client.GetMany(n.Context(), keys) {
			n.ok(found.Err)
			equal(n, found.Result.Value, entries[i].Value)
		}
	})
}

func TestStructsRoundTrip(t *testing.T) {
	simulate(t, func(n *network) {
		type slice struct {
			Rows   int `json:"rows"`
			Digest [4]byte
			Shape  []uint16
			Loss   float32
			Made   time.Time
			Tags   map[int]string
		}
		want := slice{60000, [4]byte{1, 2, 3, 4}, []uint16{28, 28}, math.MaxFloat32, time.Unix(1e9, 5), map[int]string{1: "a", 2: "b"}}
		alone := n.start()
		n.ok(n.put(alone, want, want, time.Hour))
		result := must(alone.Get(n.Context(), want))
		var got slice
		n.ok(result.Decode(&got))
		equal(n, got, want)
		equal(n, result.Value.(map[string]any)["rows"], int64(60000))
	})
}

func TestAClientThatNobodyAnswersDoesNotCallAKeyMissing(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start()
		n.ok(n.put(holder, "key", "v", time.Hour))
		client := n.join(holder, dht.ClientMode())
		n.misses(client, "other")
		holder.hang()
		_, err := client.Get(n.Context(), "key")
		n.refused(err, dht.ErrNoPeers, "is not a replica")
		n.misses(n.start(), "key") // a node that is the whole network does know
	})
}
