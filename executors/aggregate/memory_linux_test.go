package aggregate

import (
	"fmt"
	"os"
	"regexp"
	"runtime/debug"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/hypha-host/hypha/executors/internal/standin"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

var anonymousLine = regexp.MustCompile(`RssAnon:\s+(\d+) kB`)

func anonymousMemory(b *testing.B) float64 {
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		b.Error(err)
		return 0
	}
	kB, _ := strconv.ParseFloat(string(anonymousLine.FindSubmatch(status)[1]), 64)
	return kB * 1024
}

// peakMemory returns the process's most anonymous memory while f runs.
func peakMemory(b *testing.B, f func()) (peak float64) {
	var watcher sync.WaitGroup
	done := make(chan struct{})
	watcher.Go(func() {
		for {
			peak = max(peak, anonymousMemory(b))
			select {
			case <-done:
				return
			case <-time.After(2 * time.Millisecond):
			}
		}
	})
	f()
	close(done)
	watcher.Wait()
	return peak
}

// oneDelta returns an order that starts a job, and a delta of its first turn
// that outlives the trainer.
func oneDelta(n *standin.Network, b *testing.B, training bridge.Training, weights int) (bridge.Order, bridge.Sent) {
	r := &rig{Network: n, tb: b, common: bridge.Order{Training: standin.Defaults(training)}, slices: numberedSlices(n)}
	m := newToy(1)
	m.weights = make([]float32, weights)
	r.seed(r.join(m))
	sent := r.train(0, 0, 1)
	r.tell(0, bridge.TrainerOrder{Done: true})
	if err := r.trainers[0].Wait(); err != nil {
		b.Fatal(err)
	}
	m.weights = nil
	return r.common, sent
}

// BenchmarkAggregatorMemory loads, summarises, steps and saves, through the
// bridge and files. The bound is 3 times the float32 model plus 64 MB, and the
// whole process counts against it. The trainers all send the same file, which
// the aggregator reads once for each.
func BenchmarkAggregatorMemory(b *testing.B) {
	for _, c := range []struct {
		codec, aggregation string
		trainers, weights  int
	}{
		{"none", "mean", 4, 50e6},
		{"int4", "mean", 4, 50e6},
		{"int4", "median", 16, 50e6},
		{"int4", "median", 500, 2e6},
	} {
		b.Run(fmt.Sprint(c.codec, "/", c.aggregation, "/", c.trainers), func(b *testing.B) {
			n := standin.NewNetwork(b)
			common, delta := oneDelta(n, b, bridge.Training{Codec: c.codec, Aggregation: c.aggregation, Data: numbered}, c.weights)
			var sent []bridge.Sent
			for range c.trainers {
				sent = append(sent, delta)
			}
			for b.Loop() {
				debug.FreeOSMemory()
				r := &rig{Network: n, tb: b, common: common, aggregator: n.Start(executor{}.Run, sdk.RoleAggregator, "")}
				peak := peakMemory(b, func() {
					order := accept(0, sent...)
					r.direct(bridge.AggregatorOrder{Deltas: order.Deltas})
					r.aggregator.Until(func(r bridge.Report) bool { return len(r.Aggregator.Summaries) == c.trainers })
					order.Save = 1
					began := time.Now()
					r.step(order)
					b.ReportMetric(time.Since(began).Seconds()*1e3, "step-ms")
					r.aggregator.Until(func(r bridge.Report) bool { return r.Aggregator.Saved != nil })
				})
				r.direct(bridge.AggregatorOrder{Done: true})
				if err := r.aggregator.Wait(); err != nil {
					b.Fatal(err)
				}
				b.ReportMetric(peak/1e6, "peak-MB")
				b.ReportMetric(peak/(3*4*float64(c.weights)+64e6), "of-bound")
			}
		})
	}
}
