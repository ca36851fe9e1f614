package dht_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/dht"
)

func TestEachLimitRefusesWithItsReasonAndDropsNothing(t *testing.T) {
	long := strings.Repeat("x", 600)
	for name, c := range map[string]struct {
		limits dht.Limits
		entry  dht.Entry
		words  string
	}{
		"value":    {dht.Limits{ValueBytes: 500}, dht.Entry{Key: 1, Value: long}, "value is 603 bytes; the limit is 500"},
		"key":      {dht.Limits{KeyBytes: 500}, dht.Entry{Key: long}, "key is 603 bytes"},
		"subkey":   {dht.Limits{KeyBytes: 500}, dht.Entry{Key: 1, Subkey: long}, "subkey is 603 bytes"},
		"subkeys":  {dht.Limits{SubkeysPerKey: 1}, dht.Entry{Key: "held", Subkey: "b"}, "may have 1 subkeys"},
		"key size": {dht.Limits{BytesPerKey: 900}, dht.Entry{Key: "held", Subkey: "b", Value: long}, "a key may hold 900 bytes"},
		"lifetime": {dht.Limits{Lifetime: 10 * time.Minute}, dht.Entry{Key: 1}, "longest lifetime is 10m"},
		"writer":   {dht.Limits{BytesPerWriter: 900}, dht.Entry{Key: 1, Value: long}, "a writer may hold 900 bytes"},
		"in all":   {dht.Limits{Bytes: 900}, dht.Entry{Key: 1, Value: long}, "900 bytes in all"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(n *network) {
				c.entry.Expires = in(time.Hour)
				for _, writer := range []node{n.start(dht.WithLimits(c.limits)), n.join(n.start(dht.WithLimits(c.limits)))} {
					n.ok(n.putSubkey(writer, "held", "a", "first", time.Minute))
					n.refused(writer.Store(n.Context(), c.entry), dht.ErrLimit, c.words)
					n.ok(n.putSubkey(writer, "held", "a", "again", 2*time.Minute))
					n.reads(writer, "held", map[any]any{"a": "again"}, dht.Latest())
				}
			})
		})
	}
}

func TestOneWritersQuotaLeavesRoomForOthers(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start(dht.WithLimits(dht.Limits{BytesPerWriter: 1000}))
		greedy, modest := n.join(holder, dht.ClientMode()), n.join(holder, dht.ClientMode())
		_, entries := numbered(10)
		n.refused(errors.Join(greedy.StoreMany(n.Context(), entries)...), dht.ErrLimit, "a writer")
		n.ok(n.put(modest, "key", 1, time.Hour))
	})
}

func TestTooManyKeysInACallAreRefused(t *testing.T) {
	simulate(t, func(n *network) {
		few := dht.WithLimits(dht.Limits{KeysPerCall: 4})
		holder := n.start(few)
		keys, entries := numbered(9)
		n.refused(n.join(holder, dht.ClientMode()).GetMany(n.Context(), keys)[0].Err, dht.ErrLimit, "9 keys in a call; the limit is 4")
		// A node with the same limit splits its work.
		n.ok(errors.Join(n.join(holder, dht.ClientMode(), few).StoreMany(n.Context(), entries)...))
	})
}

func TestTooManyCallsAreRefusedForAWhile(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start(dht.WithLimits(dht.Limits{CallsPerSecond: 10}))
		hasty, calm := n.join(holder, dht.ClientMode()), n.join(holder, dht.ClientMode())
		var err error
		for i := 0; err == nil && i < 20; i++ {
			err = n.put(hasty, i, i, time.Hour)
		}
		n.refused(err, dht.ErrLimit, "10 calls a second")
		n.ok(n.put(calm, "key", 1, time.Hour))
		time.Sleep(time.Second)
		n.ok(n.put(hasty, "key", 2, time.Hour))
	})
}

func TestDeepNestingIsRefused(t *testing.T) {
	simulate(t, func(n *network) {
		var value any
		for range 64 {
			value = dht.Tuple{value}
		}
		alone := n.start()
		n.ok(n.put(alone, "key", value, time.Minute))
		n.refused(n.put(alone, "key", []any{value}, time.Hour), dht.ErrInvalid, "nested over 64")
	})
}

func TestBadOptionsAreNamed(t *testing.T) {
	h := loopbackHost(t)
	for words, opt := range map[string]dht.Option{
		"WithBuckets": dht.WithBuckets(0, 5), "WithReplicas": dht.WithReplicas(0), "Search": dht.WithSearch(dht.Search{Workers: -1}),
		"validator":   dht.WithValidators(dht.ValidatorFunc(nil), nil),
		"WithTimeout": dht.WithTimeout(0), "negative": dht.WithLimits(dht.Limits{Bytes: -1}), "2 MiB": dht.WithLimits(dht.Limits{ValueBytes: 3 << 20}),
	} {
		if _, err := dht.New(h, opt); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v; want the words %q", err, words)
		}
	}
}
