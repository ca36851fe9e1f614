package dht_test

import (
	"context"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/dht"
)

func TestCancellingOneKeyStopsItsSearchAlone(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(12, noCache)
		keys, entries := numbered(2)
		for _, e := range entries {
			n.ok(nodes[0].Store(n.Context(), e))
		}
		reader := n.join(nodes[0], dht.ClientMode(), noCache, dht.WithSearch(dht.Search{Workers: 1, KeysPerCall: 1}))
		took := func(first any) (time.Duration, []dht.Found) {
			start := time.Now()
			found := reader.GetMany(n.Context(), []any{first, keys[1]}, dht.Latest())
			return time.Since(start), found
		}
		took(keys[0]) // which connects to everyone
		both, _ := took(keys[0])

		ctx, cancel := context.WithCancel(n.Context())
		time.AfterFunc(latency, cancel)
		one, found := took(dht.Cancellable(ctx, keys[0]))
		n.refused(found[0].Err, context.Canceled, "")
		n.ok(found[1].Err)
		if one > both*2/3 {
			n.Errorf("one call at a time, both keys took %v, and one %v", both, one)
		}
	})
}

func TestCancelledKeyIsYieldedAtOnceAndSparesThoseWhoShareItsSearch(t *testing.T) {
	simulate(t, func(n *network) {
		holder := n.start()
		n.ok(n.put(holder, "key", "value", time.Hour))
		reader := n.join(holder, dht.ClientMode())
		ctx, cancel := context.WithCancel(n.Context())
		time.AfterFunc(latency, cancel)
		start := time.Now()
		for i, found := range reader.GetEach(n.Context(), []any{dht.Cancellable(ctx, "key"), "key", dht.Cancellable(ctx, "key")}) {
			if i == 1 {
				equal(n, found.Result.Value, "value")
				continue
			}
			n.refused(found.Err, context.Canceled, "")
			equal(n, time.Since(start), latency)
		}
	})
}
