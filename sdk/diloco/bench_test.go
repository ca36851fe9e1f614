package diloco

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

const (
	benchWeights = 50_000_000 / kernel.Block * kernel.Block
	benchDeltas  = 4
)

// noise returns values whose pages have all been written, and so are real.
func noise(n int) []float32 {
	pattern := make([]float32, 100_003)
	for i := range pattern {
		pattern[i] = float32(rand.NormFloat64())
	}
	return slices.Repeat(pattern, n/len(pattern)+1)[:n]
}

// spread runs work on the aggregator's threads.
func spread(n, chunk int, work func(lo, hi int)) {
	_ = kernel.Spread(n, chunk, func() func(lo, hi int) error {
		return func(lo, hi int) error { work(lo, hi); return nil }
	})
}

// copier returns a copy that reads and writes so many bytes in all. Each
// thread makes one call, which is the fastest way to use copy.
func copier(bytes, threads int) func() {
	src, dst := noise(bytes/8), noise(bytes/8)
	return func() {
		spread(len(src), len(src)/threads+1, func(lo, hi int) { copy(dst[lo:hi], src[lo:hi]) })
	}
}

// medians runs the sides in turn, many times, and returns each one's median
// in seconds.
func medians(sides ...func()) []float64 {
	const repeats = 15
	times, result := make([][]float64, len(sides)), make([]float64, len(sides))
	for range repeats {
		for i, side := range sides {
			began := time.Now()
			side()
			times[i] = append(times[i], time.Since(began).Seconds())
		}
	}
	for i := range sides {
		slices.Sort(times[i])
		result[i] = times[i][repeats/2]
	}
	return result
}

func BenchmarkOuterStep(b *testing.B) {
	w, m, shares := noise(benchWeights), noise(benchWeights), slices.Repeat([]float32{1.0 / benchDeltas}, benchDeltas)
	var deltas [benchDeltas][]float32
	for i := range deltas {
		deltas[i] = noise(benchWeights)
	}
	step := func() {
		spread(benchWeights, chunk, func(lo, hi int) {
			rows := deltas
			for i := range rows {
				rows[i] = rows[i][lo:hi]
			}
			kernel.OuterStep(w[lo:hi], m[lo:hi], rows[:], shares, 0.7, 0.9)
		})
	}
	// The step reads the deltas, and reads and writes the weights and momentum.
	sides := []func(){step, copier(4*benchWeights*(benchDeltas+4), kernel.Threads())}
	if peer := pytorchStep(b); peer != nil {
		sides = append(sides, peer)
	}
	for b.Loop() {
		t := medians(sides...)
		b.ReportMetric(t[1]/t[0], "of-copy")
		b.ReportMetric(1e3*t[0], "step-ms")
		b.ReportMetric(1e3*t[1], "copy-ms")
		if len(t) > 2 {
			b.ReportMetric(t[2]/t[0], "x-pytorch")
			b.ReportMetric(1e3*t[2], "pytorch-ms")
		}
	}
}

func BenchmarkCodec(b *testing.B) {
	for _, name := range []string{"bf16", "int8", "int4"} {
		b.Run(name, func(b *testing.B) { benchmarkEncoding(b, name) })
	}
}

// Unlike the other codecs, topk is bound by arithmetic and not by memory.
func BenchmarkTopK(b *testing.B) { benchmarkEncoding(b, "topk") }

// benchmarkEncoding adds a delta to the residual and encodes the sum, a chunk
// at a time on one thread, as a trainer does.
func benchmarkEncoding(b *testing.B, name string) {
	scheme, err := codec.Named(name)
	if err != nil {
		b.Fatal(err)
	}
	c := scheme.Delta
	delta, residual, records := noise(benchWeights), noise(benchWeights), make([]byte, c.Size(benchWeights))
	encode := func() {
		for s := range (span{0, benchWeights}).chunks(chunk) {
			kernel.Add(residual[s.lo:s.hi], delta[s.lo:s.hi])
			c.Encode(records[c.Size(s.lo):c.Size(s.hi)], residual[s.lo:s.hi])
		}
	}
	// It reads the delta, reads and writes the residual, and writes the records.
	baseline := copier(3*4*benchWeights+len(records), 1)
	for b.Loop() {
		t := medians(encode, baseline)
		b.ReportMetric(t[1]/t[0], "of-copy")
		b.ReportMetric(1e3*t[0], "encode-ms")
		b.ReportMetric(1e3*t[1], "copy-ms")
	}
}
