package dht_test

import (
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/dht"
)

const benchPeers = 16

// timer does one call on one peer, and returns how many seconds it took.
type timer func(peer int, work string, keys []string) float64

// BenchmarkDHT runs 16 peers on loopback with default settings, 64-byte values
// and fresh keys. Each call is from a random peer, and a reader is never the
// writer. Real hivemind peers take turns with ours if they are installed.
// Otherwise the comparison is with figures recorded on two cores.
func BenchmarkDHT(b *testing.B) {
	ours, theirs := startOurPeers(b), startTheirPeers(b)
	for _, cell := range []struct {
		work     string
		keys     int
		rounds   int
		recorded float64 // hivemind's ms per key
	}{
		{"store", 1, 25, 39.2}, {"get", 1, 45, 10.3}, {"latest", 1, 25, 33.6},
		{"store", 64, 5, 11.3}, {"get", 64, 5, 1.03}, {"latest", 64, 5, 6.55},
	} {
		b.Run(fmt.Sprintf("%s/keys=%d", cell.work, cell.keys), func(b *testing.B) {
			var our, their []float64
			for range b.N * cell.rounds {
				if theirs != nil {
					their = append(their, sample(theirs, cell.work, cell.keys))
					time.Sleep(20 * time.Millisecond) // their caching goes on after the call
				}
				for range 15 {
					our = append(our, sample(ours, cell.work, cell.keys))
				}
			}
			baseline, unit := cell.recorded, "recorded-hivemind-ms/key"
			if theirs != nil {
				baseline, unit = median(their), "hivemind-ms/key"
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(our), "ms/key")
			b.ReportMetric(baseline, unit)
			b.ReportMetric(baseline/median(our), "x-hivemind")
		})
	}
}

// sample returns milliseconds per key.
func sample(run timer, work string, count int) float64 {
	keys := make([]string, count)
	for i := range keys {
		keys[i] = rand.Text()
	}
	peers := mathrand.Perm(benchPeers)
	seconds := run(peers[0], "store", keys)
	if work != "store" {
		seconds = run(peers[1], work, keys)
	}
	return seconds * 1000 / float64(count)
}

func median(samples []float64) float64 { return slices.Sorted(slices.Values(samples))[len(samples)/2] }

func startOurPeers(b *testing.B) timer {
	var nodes []*dht.DHT
	for i := range benchPeers {
		node, stop := start(nodes[:min(i, 1)]...)
		b.Cleanup(stop)
		nodes = append(nodes, node)
	}
	time.Sleep(time.Second) // for the last searches of joining
	return func(peer int, work string, names []string) float64 {
		keys, entries := make([]any, len(names)), make([]dht.Entry, len(names))
		for i, name := range names {
			value := make([]byte, 64)
			rand.Read(value)
			keys[i], entries[i] = name, dht.Entry{Key: name, Value: value, Expires: time.Now().Add(10 * time.Minute)}
		}
		var opts []dht.GetOption
		if work == "latest" {
			opts = append(opts, dht.Latest())
		}
		began := time.Now()
		if work == "store" {
			check(errors.Join(nodes[peer].StoreMany(b.Context(), entries)...))
		} else {
			for _, found := range nodes[peer].GetMany(b.Context(), keys, opts...) {
				check(found.Err)
			}
		}
		return time.Since(began).Seconds()
	}
}

func startTheirPeers(b *testing.B) timer {
	py := startPython(b)
	if py == nil {
		b.Log(noHivemind)
		return nil
	}
	first := py.eval("start()")
	for range benchPeers - 1 {
		py.eval("start(%q)", first)
	}
	return func(peer int, work string, keys []string) float64 {
		return must(strconv.ParseFloat(py.eval("timed(%d, %q, %q)", peer, work, strings.Join(keys, " ")), 64))
	}
}

// BenchmarkDHTMemory fills one node with a million records, and then lets them
// expire unread.
func BenchmarkDHTMemory(b *testing.B) {
	const records, valueSize = 1_000_000, 64
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapInuse)
	}
	for range b.N {
		clock := new(skewedClock)
		node := must(dht.New(loopbackHost(b), dht.WithClock(clock.now), dht.WithLimits(dht.Limits{BytesPerWriter: 1 << 30})))
		entries, empty := make([]dht.Entry, 1000), heap()
		for first := 0; first < records; first += len(entries) {
			for i := range entries {
				entries[i] = dht.Entry{Key: fmt.Sprintf("expert.%07d", first+i), Value: make([]byte, valueSize), Expires: time.Now().Add(time.Hour)}
			}
			check(errors.Join(node.StoreMany(b.Context(), entries)...))
		}
		if held := node.Stats().Records; held != records {
			b.Fatalf("the node holds %d records", held)
		}
		b.ReportMetric((heap()-empty)/records-valueSize, "B/record")
		clock.offset.Store(int64(2 * time.Hour))
		for node.Stats().Records > 0 {
			time.Sleep(100 * time.Millisecond)
		}
		b.ReportMetric(max(heap()-empty, 0)/records, "B/expired-record")
		b.ReportMetric(0, "ns/op")
		check(node.Close())
	}
}
