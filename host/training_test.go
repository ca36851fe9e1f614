package host

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

// plainSum makes the first weight grow by one for each batch of a lone trainer.
const plainSum = "outer_rate = 1\nouter_momentum = 0\n"

func TestOneTrainerTrains(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(3, 100)
		w := c.add("worker")
		view := c.train(c.add("scheduler"), "", plainSum+"samples_per_round = 100").counts(300)
		start := float32(1000 * w.number)
		require.Equal(t, [2]float32{start + 30, start}, finalWeights(t, view))
		require.Equal(t, 3, view.Rounds)
	})
}

func TestSharesFollowSpeed(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(10, 1000)
		slow, fast := c.add("worker", batchTime(400*time.Millisecond)), c.add("worker")
		view := c.train(c.add("scheduler"), "count = 2", "samples_per_round = 1000").counts(10_000)
		require.InDelta(t, 4, float64(samplesOf(view, fast))/float64(samplesOf(view, slow)), 0.4)
	})
}

func TestThePlanIsRevisedWhenATrainerSlowsInMidRound(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(10, 1600)
		w := c.workers(2)
		j := c.train(c.add("scheduler"), "count = 2", "samples_per_round = 4000") // 20 s
		j.round(1)
		start := time.Now()
		time.Sleep(4 * time.Second)
		w[0].batch.Store(int64(time.Second))
		j.round(2)
		// Unrevised, the slow trainer would need 160 s or be written off. At best, 33 s.
		require.Less(t, time.Since(start), 38*time.Second)
		require.NotContains(t, j.log(), "late")
	})
}

func TestAJobStartsAtItsMinimumGrowsAndWaitsBelowIt(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(20, 500)
		c.add("worker", aggregatorOnly)
		first := c.workers(2, price(1))
		j := c.train(c.add("scheduler"), "count = 3\nmin = 2", "samples_per_round = 400")
		j.round(2)
		newcomer := c.add("worker", price(1))
		j.await("used the newcomer", func(v jobs.View) bool { return samplesOf(v, newcomer) > 0 })
		newcomer.locked(func() { require.Greater(t, newcomer.history[0], 0.07, "it joins at the run's progress") })

		c.kill(first[0])
		c.kill(first[1])
		paused := j.await("explained", func(v jobs.View) bool { return len(v.Reason) > 8 && v.Reason[:8] == "it needs" })
		require.Contains(t, paused.Reason, "it needs 1 more worker")
		time.Sleep(10 * time.Second)
		before := j.view().Samples
		time.Sleep(30 * time.Second)
		require.Equal(t, before, j.view().Samples)

		c.add("worker", price(1))
		weights := finalWeights(t, j.counts(10_000))
		require.Contains(t, []float32{float32(1000 * first[0].number), float32(1000 * first[1].number)}, weights[1],
			"a newcomer's own weights never become the global ones")
	})
}

func TestARoundClosesWithoutATrainerThatHangs(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(40, 500)
		c.add("worker", aggregatorOnly)
		w := c.workers(3, price(1))
		spare := c.add("worker", price(2))
		j := c.train(c.add("scheduler"), "count = 3\nmin = 2", "samples_per_round = 600")
		j.round(2)
		w[0].onBatch(func(ctx context.Context, _ []float32) error { <-ctx.Done(); return ctx.Err() })
		start := time.Now()
		j.round(4)
		require.Less(t, time.Since(start), 15*time.Second)
		require.Positive(t, samplesOf(j.counts(20_000), spare))
		require.Contains(t, j.log(), "made no progress")
	})
}

func TestNobodyWaitsForASlowNewcomer(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.weights = 256 << 10
		c.data(30, 1000)
		c.add("worker", aggregatorOnly)
		c.add("worker", price(1))
		j := c.train(c.add("scheduler"), "count = 2\nmin = 1", "samples_per_round = 500\ncodec = 'int4'") // 5 s
		j.round(1)
		slow := c.add("worker", price(1), func(n *node) { n.link.BitsPerSecond = nettest.Mbit }) // 16 s for two models
		start := time.Now()
		require.Zero(t, samplesOf(j.round(4), slow))
		require.Less(t, time.Since(start), 16*time.Second)
		j.await("used the newcomer", func(v jobs.View) bool { return samplesOf(v, slow) > 0 })
	})
}

func TestADeltaWithNaNIsRefusedByNameAndItsSenderReplaced(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(10, 500)
		c.add("worker", aggregatorOnly)
		w := c.workers(2, price(1))
		spare := c.add("worker", price(2))
		w[1].onBatch(func(_ context.Context, weights []float32) error { weights[7] = float32(math.NaN()); return nil })
		j := c.train(c.add("scheduler"), "count = 2", "samples_per_round = 400")
		view := j.counts(5000)
		require.Regexp(t, "refused the update of trainer "+w[1].ID().String()+`.*"w"`, j.log())
		require.Zero(t, samplesOf(view, w[1]))
		require.Positive(t, samplesOf(view, spare))
	})
}

func TestAnUpdateValidatorsReasonReachesTheUser(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(2, 500)
		c.add("worker")
		s := c.add("scheduler", func(n *node) { n.cfg.PluginSettings = map[string]map[string]any{"norm": {"max": 5}} })
		require.Regexp(t, `refused.*norm`, c.train(s, "", "samples_per_round = 100").reaches(scheduler.Failed).Reason)
	})
}

func TestATrainersErrorFailsTheJob(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(2, 500)
		c.add("worker").onBatch(func(context.Context, []float32) error { return errors.New("shapes differ") })
		require.Contains(t, c.train(c.add("scheduler"), "", "").reaches(scheduler.Failed).Reason, "shapes differ")
	})
}

// A lone trainer's final weights depend on every round's momentum, so they are
// equal only if the run went on exactly from where it had been.
func TestTheLossOfAnythingEndsInTheSameWeights(t *testing.T) {
	var want float32 // of ten rounds of 20 batches, from 0
	for momentum, round := float32(0), 0; round < 10; round++ {
		momentum = 0.5*momentum + 20
		want += 20 + 0.5*momentum
	}
	for name, mishap := range map[string]func(c *cluster, j job, data *node){
		"nothing":    func(*cluster, job, *node) {},
		"trainer":    func(c *cluster, j job, _ *node) { c.kill(j.holders(sdk.RoleTrainer)[0]) },
		"aggregator": func(c *cluster, j job, _ *node) { c.kill(j.holders(sdk.RoleAggregator)[1]) },
		"gateway":    func(c *cluster, _ job, _ *node) { c.kill(c.gateway) },
		"data node": func(c *cluster, j job, data *node) {
			c.kill(data)
			c.data(40, 50)
		},
		"scheduler": func(c *cluster, j job, _ *node) {
			c.kill(j.scheduler)
			c.start(j.scheduler)
		},
		"cancel and resume": func(c *cluster, j job, _ *node) {
			_, err := j.scheduler.api.Scheduler.Cancel(j.id)
			require.NoError(c.t, err)
			_, err = j.scheduler.api.Scheduler.Resume(j.id)
			require.NoError(c.t, err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, c *cluster) {
				data := c.data(40, 50)
				c.workers(3, aggregatorOnly)
				c.workers(2, price(1))
				j := c.train(c.add("scheduler"), "", "samples_per_round = 200\nouter_rate = 1\nouter_momentum = 0.5\naggregators = 2")
				j.round(4)
				time.Sleep(time.Second)
				mishap(c, j, data)
				view := j.counts(2000)
				weights := finalWeights(t, view)
				require.InDelta(t, want, weights[0]-weights[1], 0.01)
				require.Equal(t, 10, view.Rounds)
			})
		})
	}
}

func TestDrainingLosesNoWork(t *testing.T) {
	for _, role := range []sdk.Role{sdk.RoleTrainer, sdk.RoleAggregator} {
		for _, fragments := range []string{"1", "3"} {
			t.Run(string(role)+" "+fragments, func(t *testing.T) {
				simulate(t, func(t *testing.T, c *cluster) {
					c.data(10, 900)
					c.workers(2, aggregatorOnly)
					trainers := c.workers(3, price(1))
					j := c.train(c.add("scheduler"), "count = 2\nmin = 1", "samples_per_round = 1800\ncheckpoint_every = '1h'\nfragments = "+fragments)
					j.round(1)
					time.Sleep(4 * time.Second)
					leaving, start := j.holders(role)[0], time.Now()
					leaving.Drain(t.Context())
					require.Less(t, time.Since(start), 20*time.Second)
					require.NoError(t, leaving.Close())
					j.counts(9000)
					batches := 0
					for _, n := range trainers {
						n.locked(func() { batches += len(n.history) })
					}
					require.Equal(t, 900, batches, j.log())
				})
			})
		}
	}
}

func TestJobsWorkWhenClocksAreMinutesOff(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(3, 500)
		behind := c.add("worker", func(n *node) { n.cfg.ClockOffset = -7 * time.Minute })
		s := c.add("scheduler", func(n *node) { n.cfg.ClockOffset = 5 * time.Minute })
		c.train(s, "", "").counts(1500)
		require.NotEmpty(t, behind.api.Status().Warnings)
	})
}

func TestRenewalsArriveWhileACheckpointFillsTheLink(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.weights = 512 << 10 // 16 s for the model alone
		c.data(2, 100)
		c.add("worker")
		j := c.train(c.add("scheduler", func(n *node) { n.link.BitsPerSecond = nettest.Mbit }), "", "")
		j.counts(200)
		require.NotContains(t, j.log(), "lost")
	})
}

func TestADamagedCheckpointIsNamedAndOldOnesArePruned(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(20, 500)
		c.add("worker")
		j := c.train(c.add("scheduler"), "", "")
		j.round(8)
		time.Sleep(time.Second)
		_, err := j.scheduler.api.Scheduler.Cancel(j.id)
		require.NoError(t, err)
		files, _ := filepath.Glob(filepath.Join(j.scheduler.cfg.StateDir, "jobs", j.id, "blobs", "*"))
		require.Len(t, files, 6, "the base and its layout, and two checkpoints of two files")
		for _, file := range files {
			require.NoError(t, os.Truncate(file, 10))
		}
		_, err = j.scheduler.api.Scheduler.Resume(j.id)
		require.NoError(t, err)
		require.Regexp(t, `blobs/\w{64} is damaged`, j.reaches(scheduler.Failed).Reason)
	})
}

func TestAJobWaitsForItsDatasetAndWillNotGuessBetweenTwo(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.add("worker")
		s := c.add("scheduler")
		j := c.train(s, "", "")
		require.Contains(t, j.waits(), `no data node serves the dataset "rows"`)
		c.data(1, 100)
		j.counts(100)
		other := c.data(2, 100)
		j = c.train(s, "", "")
		require.Contains(t, j.waits(), `data nodes serve different data as "rows"`)
		c.kill(other)
		j.counts(100)

		listings, err := s.api.Catalog.List(t.Context())
		require.NoError(t, err)
		replicas := map[int64]int{}
		for _, l := range listings {
			replicas[l.Rows] = len(l.Replicas)
		}
		require.Equal(t, map[int64]int{100: 1, 200: 0}, replicas)
	})
}

func TestEachSlicesOutputIsCollectedOnceDespiteLosses(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(12, 10)
		w := c.workers(3, func(n *node) {
			n.command = func(ctx context.Context, task sdk.Task) error {
				time.Sleep(time.Second)
				if n.number == 4 {
					return errors.New("a bad machine")
				}
				return os.WriteFile(filepath.Join(task.WorkDir, "outputs", "name"), []byte(filepath.Base(task.Input)), 0o600)
			}
		})
		j := c.submit(c.add("scheduler"), "kind = 'run'\n[workers]\nexecutor = 'sleeper'\ncount = 3\n[data]\ndataset = 'rows'")
		j.await("did some", func(v jobs.View) bool { return v.Samples >= 30 })
		c.kill(w[0])
		out := j.counts(120).Out
		names, _ := filepath.Glob(filepath.Join(out, "*", "name"))
		require.Len(t, names, 12)
		for _, name := range names {
			text, err := os.ReadFile(name)
			require.NoError(t, err)
			require.Equal(t, "part-"+name[len(name)-len("000/name"):][:3]+".safetensors", string(text))
		}
	})
}

func TestABatchThatSometimesFailsKeepsAllItsWorkers(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(60, 1)
		var runs atomic.Int32
		w := c.workers(2, func(n *node) {
			n.command = func(context.Context, sdk.Task) error {
				if time.Sleep(5 * time.Second); runs.Add(1)%7 == 0 {
					return errors.New("now and then")
				}
				return nil
			}
		})
		view := c.submit(c.add("scheduler"), "kind = 'run'\n[workers]\nexecutor = 'sleeper'\ncount = 2\n[data]\ndataset = 'rows'").counts(60)
		require.InDelta(t, 30, samplesOf(view, w[0]), 10)
	})
}
