package host

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/train/estimate"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/sdk"
)

// These benchmarks run the real protocols, aggregators and codecs on simulated
// links and in simulated time. The trainers' compute is a simulated delay.

// simulated runs a scenario for a benchmark, which synctest itself does not take.
func simulated(b *testing.B, link nettest.Link, scenario func(*cluster)) {
	test := testing.InternalTest{Name: b.Name(), F: func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) { scenario(newCluster(t, link)) })
	}}
	if !testing.RunTests(func(_, _ string) (bool, error) { return true, nil }, []testing.InternalTest{test}) {
		b.FailNow()
	}
}

// measure returns the time from a job's first batch until all its samples are
// counted, and the part of it that the trainers spent in batches.
func (j job) measure(trainers []*node) (elapsed time.Duration, utilisation float64) {
	j.await("counted all", func(v jobs.View) bool { return v.Training != nil && v.Samples == v.TotalSamples })
	var busy time.Duration
	for _, n := range trainers {
		n.locked(func() {
			if busy += n.busy; !n.first.IsZero() {
				elapsed = max(elapsed, time.Since(n.first))
			}
		})
	}
	return elapsed, float64(busy) / float64(elapsed) / float64(len(trainers))
}

// equalShares is the stock strategy without its planning.
type equalShares struct{ sdk.Strategy }

func (equalShares) Share(sdk.Round) ([]int64, error) { return nil, errors.New("no plan") }

func withEqualShares(n *node) {
	n.cfg.Stock = append(n.cfg.Stock, stockPlugin("equal", "strategy", equalShares{cheapest.Plugin().New().(sdk.Strategy)}))
}

func BenchmarkMixedSpeeds(b *testing.B) {
	utilisation := func(strategy string) (u float64) {
		simulated(b, nettest.Link{Latency: 2500 * time.Microsecond}, func(c *cluster) {
			c.data(60, 3000)
			c.add("worker", aggregatorOnly)
			var trainers []*node
			for _, speed := range []time.Duration{1, 2, 4, 8} {
				trainers = append(trainers, c.add("worker", price(1), batchTime(250*time.Millisecond/speed)))
			}
			s := c.add("scheduler", withEqualShares)
			// 30 rounds of 10 s. With a quorum of all, equal shares wait for the slowest.
			_, u = c.train(s, "count = 4\nstrategy = '"+strategy+"'", "samples_per_round = 6000\nquorum = 1").measure(trainers)
		})
		return u
	}
	for b.Loop() {
		b.ReportMetric(utilisation("cheapest"), "utilisation")
		b.ReportMetric(utilisation("equal"), "equal-shares")
	}
}

func BenchmarkChurn(b *testing.B) {
	duration := func(churn bool) (elapsed time.Duration) {
		simulated(b, nettest.Link{Latency: 2500 * time.Microsecond}, func(c *cluster) {
			c.data(96, 2500)
			c.add("worker", aggregatorOnly)
			workers := c.workers(16, price(1), batchTime(200*time.Millisecond))
			j := c.train(c.add("scheduler"), "count = 8\nmin = 4", "samples_per_round = 4000") // 60 rounds of 10 s
			j.reaches(scheduler.Running)
			for due := time.Now().Add(33 * time.Second); churn && j.view().Samples < 232_000; time.Sleep(time.Second) {
				if time.Now().After(due) {
					c.kill(j.holders(sdk.RoleTrainer)[0])
					workers = append(workers, c.add("worker", price(1), batchTime(200*time.Millisecond)))
					due = due.Add(time.Minute)
				}
			}
			elapsed, _ = j.measure(workers)
		})
		return elapsed
	}
	for b.Loop() {
		calm, disturbed := duration(false), duration(true)
		b.ReportMetric(float64(calm)/float64(disturbed), "goodput")
		b.ReportMetric(calm.Seconds(), "undisturbed-s")
	}
}

// A linkTrial is four trainers and an aggregator, all on equal links with a
// round trip of 100 ms, and rounds with 8 s of compute.
type linkTrial struct {
	weights, bitsPerSecond, rounds int
	settings                       string
}

const streaming = "codec = 'int4'\nfragments = 4"

func (l linkTrial) train() string { return "samples_per_round = 3200\naggregators = 1\n" + l.settings }

func (l linkTrial) measure(b *testing.B) (u float64) {
	simulated(b, nettest.Link{BitsPerSecond: l.bitsPerSecond, Latency: 25 * time.Millisecond}, func(c *cluster) {
		c.weights = l.weights
		c.data(4*l.rounds, 800)
		c.add("worker", aggregatorOnly)
		trainers := c.workers(4, price(1))
		_, u = c.train(c.add("scheduler"), "count = 4", l.train()).measure(trainers)
	})
	return u
}

func (l linkTrial) plan(b *testing.B) float64 {
	spec, err := jobfile.Parse("plan.toml", []byte(trainingJob("count = 4", l.train())), 0)
	require.NoError(b, err)
	return estimate.Round(spec, estimate.Conditions{
		Weights: int64(l.weights), Step: 100 * time.Millisecond, RoundTrip: 100 * time.Millisecond,
		Bandwidth: float64(l.bitsPerSecond), AggregatorBandwidth: float64(l.bitsPerSecond),
	}).Utilisation
}

func BenchmarkSlowLink(b *testing.B) {
	ours, blocking := linkTrial{1 << 20, 10 * nettest.Mbit, 40, streaming}, linkTrial{1 << 20, 10 * nettest.Mbit, 10, ""}
	for b.Loop() {
		measured, baseline := ours.measure(b), blocking.measure(b)
		b.ReportMetric(measured, "utilisation")
		b.ReportMetric(baseline, "blocking-float32")
		b.ReportMetric(ours.plan(b)/measured, "plan/measured")
		b.ReportMetric(blocking.plan(b)/baseline, "blocking-plan/measured")
	}
}

// BenchmarkAggregators gives equal shares and waits for all, so that both sides
// move the same bytes. The stock strategy would leave some trainers out.
func BenchmarkAggregators(b *testing.B) {
	duration := func(aggregators int) (elapsed time.Duration) {
		simulated(b, nettest.Link{BitsPerSecond: 10 * nettest.Mbit, Latency: 25 * time.Millisecond}, func(c *cluster) {
			c.weights = 256 << 10
			c.data(64, 50)
			c.workers(aggregators, aggregatorOnly)
			trainers := c.workers(16, price(1))
			s := c.add("scheduler", withEqualShares, func(n *node) { n.link.BitsPerSecond = 1000 * nettest.Mbit })
			time.Sleep(5 * time.Second)
			elapsed, _ = c.train(s, "count = 16\nstrategy = 'equal'", fmt.Sprint("samples_per_round = 800\nquorum = 1\naggregators = ", aggregators)).measure(trainers)
		})
		return elapsed
	}
	for b.Loop() {
		one := duration(1)
		b.ReportMetric(float64(one)/float64(duration(4)), "x-one")
		b.ReportMetric(one.Seconds(), "one-s")
	}
}

// BenchmarkStart gives each trainer 4M weights of its own, and times until all hold the job's and train.
func BenchmarkStart(b *testing.B) {
	duration := func(count int) (elapsed time.Duration) {
		simulated(b, nettest.Link{BitsPerSecond: 10 * nettest.Mbit, Latency: 10 * time.Millisecond}, func(c *cluster) {
			c.weights = 4 << 20
			c.data(count, 10_000)
			trainers, s := c.workers(count), c.add("scheduler")
			time.Sleep(5 * time.Second)
			began := time.Now()
			j := c.train(s, fmt.Sprint("count = ", count), fmt.Sprint("samples_per_round = ", 10_000*count))
			for _, n := range trainers {
				for waiting := true; waiting; time.Sleep(100 * time.Millisecond) {
					n.locked(func() { waiting, elapsed = n.first.IsZero(), max(elapsed, n.first.Sub(began)) })
					require.Less(c.t, time.Since(began), 10*time.Minute)
				}
			}
			require.Greater(c.t, j.view().TotalBytes, int64(count-1)*4*int64(c.weights)*9/10, "the weights did not travel")
		})
		return elapsed
	}
	for b.Loop() {
		six := duration(6)
		b.ReportMetric(float64(duration(60))/float64(six), "x-six")
		b.ReportMetric(six.Seconds(), "six-s")
	}
}
