package plugin

import (
	"context"
	"crypto/rand"
	"errors"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/host/internal/plugin/scaffold"
	"github.com/hypha-host/hypha/sdk"
)

// smallValidator returns a plugin folder with what `plugin new validator` makes.
func smallValidator(b *testing.B, language string) string {
	return filepath.Dir(scaffolded(b, scaffold.Plugin{Kind: Validator, Language: language, Runtime: manifest.WASM}, ""))
}

func timed(f func()) float64 {
	began := time.Now()
	f()
	return time.Since(began).Seconds()
}

func median(samples []float64) float64 { return slices.Sorted(slices.Values(samples))[len(samples)/2] }

// BenchmarkWASMLoad times Load, up to a plugin that is ready for calls.
func BenchmarkWASMLoad(b *testing.B) {
	dir := smallValidator(b, "go")
	var cold, cached []float64
	loadFrom := func(cache string) float64 {
		var s *Set
		var err error
		took := timed(func() { s, err = Load(b.Context(), Config{Dir: dir, CacheDir: cache}) })
		must(b, err)
		must(b, s.Close())
		return took
	}
	for range 3 * b.N {
		cache := b.TempDir()
		cold = append(cold, loadFrom(cache))
		cached = append(cached, loadFrom(cache), loadFrom(cache), loadFrom(cache))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(cold)*1000, "cold-ms")
	b.ReportMetric(median(cached)*1000, "cached-ms")
	b.ReportMetric(median(cached)/median(cold), "of-cold")
}

// BenchmarkValidatedStore takes turns between two networks of 16 nodes on
// loopback. In one, each node has its own Set with a WASM validator.
func BenchmarkValidatedStore(b *testing.B) {
	for _, language := range []string{"go", "rust"} {
		b.Run(language, func(b *testing.B) { benchmarkValidatedStore(b, smallValidator(b, language)) })
	}
}

func benchmarkValidatedStore(b *testing.B, dir string) {
	plain := startNodes(b, func() []dht.Option { return nil })
	validated := startNodes(b, func() []dht.Option { return []dht.Option{checkWith(load(b, Config{Dir: dir}))} })
	expires := time.Now().Add(time.Hour)
	wantError(b, validated[0].Store(b.Context(), dht.Entry{Key: "large", Value: large, Expires: expires}), "the limit is 1024")

	store := func(node *dht.DHT) float64 {
		entries := make([]dht.Entry, 64)
		for i := range entries {
			entries[i] = dht.Entry{Key: rand.Text(), Value: large[:64], Expires: expires}
		}
		return timed(func() { must(b, errors.Join(node.StoreMany(b.Context(), entries)...)) })
	}
	var without, with []float64
	for i := range 200 * b.N {
		without, with = append(without, store(plain[i%16])), append(with, store(validated[i%16]))
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(without)*1000, "unvalidated-ms")
	b.ReportMetric(median(with)*1000, "validated-ms")
	b.ReportMetric(median(without)/median(with), "of-unvalidated")
}

func checkWith(s *Set) dht.Option {
	return dht.WithCheck(func(ctx context.Context, batch []dht.Record) []error {
		records := make([]sdk.Record, len(batch))
		for i, r := range batch {
			records[i] = sdk.Record{Subject: sdk.SubjectRecord, Key: r.Name, Subkey: r.Subkey, Value: r.Value, Expires: r.Expires}
		}
		return s.Validate(ctx, records)
	})
}

func startNodes(b *testing.B, options func() []dht.Option) (nodes []*dht.DHT) {
	for i := range 16 {
		h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))
		must(b, err)
		node, err := dht.New(h, options()...)
		must(b, err)
		b.Cleanup(func() { must(b, errors.Join(node.Close(), h.Close())) })
		if i > 0 {
			first, err := peer.AddrInfosFromP2pAddrs(nodes[0].Addrs()...)
			must(b, err)
			must(b, node.Bootstrap(b.Context(), first...))
		}
		nodes = append(nodes, node)
	}
	return nodes
}
