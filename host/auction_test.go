package host

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

func TestCheapestWorkersWinAndTheRestAreReleasedAtOnce(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		dear := c.workers(2, price(3))
		cheap := c.workers(2, price(1))
		distant := c.add("worker", price(0.5), func(n *node) { n.link.Latency = 15 * time.Millisecond })
		j := c.run(c.add("scheduler"), "count = 3")
		j.reaches(scheduler.Running)
		require.Equal(t, append(cheap, distant), j.holders(sdk.RoleTask))
		time.Sleep(100 * time.Millisecond)
		for _, n := range dear {
			require.Empty(t, n.api.Leases())
		}
	})
}

func TestAnOfferAfterTheWindowIsReleasedAndWidensTheNext(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		near := c.add("worker", price(2))
		far := c.add("worker", price(1), func(n *node) { n.link.Latency = 200 * time.Millisecond })
		s := c.add("scheduler")
		time.Sleep(5 * time.Second)
		first := c.run(s, "")
		first.reaches(scheduler.Running)
		require.Equal(t, []*node{near}, first.holders(sdk.RoleTask))
		time.Sleep(2 * time.Second) // less than an unanswered offer lasts
		require.Empty(t, far.api.Leases())

		second := c.run(s, "")
		second.reaches(scheduler.Running)
		require.Equal(t, []*node{far}, second.holders(sdk.RoleTask))
	})
}

func TestAtEqualPricesTheIdlerWorkerWins(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.workers(2, price(1))
		s := c.add("scheduler")
		first := c.run(s, "")
		first.reaches(scheduler.Running)
		second := c.run(s, "")
		second.reaches(scheduler.Running)
		require.NotSame(t, first.holders(sdk.RoleTask)[0], second.holders(sdk.RoleTask)[0])
	})
}

func TestAWaitingJobSaysWhichConstraintExcludedHowMany(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.workers(3, func(n *node) { n.cfg.Stock = n.cfg.Stock[:len(n.cfg.Stock)-1] })
		c.add("worker", price(4))
		fit := c.add("worker", price(1))
		j := c.run(c.add("scheduler"), "count = 4\nmax_price = 2")
		require.Equal(t, `it needs 4 workers, and 1 of 5 made an acceptable offer
  3 lack the executor "sleeper"
  1 asks 4.00, above max_price 2.00
Add workers, or lower workers.min in test.toml.`, j.waits())
		require.Zero(t, fit.tasks(), "it takes its minimum or nothing")

		c.workers(3)
		require.Empty(t, j.reaches(scheduler.Running).Reason)
	})
}

func TestTwoSchedulersThatEachNeedThreeOfFourRunInTurn(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.workers(4, func(n *node) {
			n.command = func(context.Context, sdk.Task) error { time.Sleep(5 * time.Second); return nil }
		})
		a, b := c.add("scheduler"), c.add("scheduler")
		start := time.Now()
		first, second := c.run(a, "count = 3\ncpu = 2"), c.run(b, "count = 3\ncpu = 2")
		require.Len(t, first.reaches(scheduler.Succeeded).Workers, 3)
		require.Len(t, second.reaches(scheduler.Succeeded).Workers, 3)
		require.Greater(t, time.Since(start), 10*time.Second)
	})
}

func TestTheHigherBidGoesFirst(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.add("worker")
		a, b := c.add("scheduler"), c.add("scheduler")
		time.Sleep(5 * time.Second)
		low := c.run(a, "cpu = 2\nbid = 1")
		time.Sleep(10 * time.Millisecond)
		high := c.run(b, "cpu = 2\nbid = 5")
		require.Equal(t, 5.0, high.reaches(scheduler.Running).Workers[0].Price)
		require.Contains(t, low.waits(), "1 is busy with other work")
	})
}

func TestTasksOutliveTheirSchedulerByThePatienceThatBothSidesAllow(t *testing.T) {
	for _, c := range []struct {
		job         string
		worker, all time.Duration
	}{{"patience = '0s'", 0, 0}, {"", 0, 2 * time.Minute}, {"patience = '1h'", 0, 10 * time.Minute}, {"", 30 * time.Second, 30 * time.Second}, {"", -1, 0}} {
		simulateAs(t, c, func(t *testing.T, cl *cluster) {
			w, s := cl.add("worker", func(n *node) { n.cfg.MaxPatience = c.worker }), cl.add("scheduler")
			cl.run(s, c.job).reaches(scheduler.Running)
			time.Sleep(time.Minute)
			cl.sim.Cut(s.number)
			time.Sleep(c.all + lease.Period/2)
			require.Equal(t, 1, w.tasks(), c)
			if c.all > 0 {
				require.Equal(t, lease.Orphaned, w.api.Leases()[0].State)
			}
			time.Sleep(lease.Period/2 + 10*time.Millisecond)
			require.Zero(t, w.tasks(), c)
			require.Empty(t, w.api.Leases())
		})
	}
}

func TestASchedulerThatWasSilentOrHasRestartedTakesItsTasksBack(t *testing.T) {
	for _, silence := range []time.Duration{7 * time.Second, 12 * time.Second, time.Minute, 0} {
		simulateAs(t, silence, func(t *testing.T, c *cluster) {
			w, s := c.add("worker"), c.add("scheduler")
			j := c.run(s, "")
			j.reaches(scheduler.Running)
			time.Sleep(time.Minute)
			held := w.api.Leases()[0].ID
			if silence == 0 {
				c.kill(s)
				c.start(s)
			} else {
				c.sim.Cut(s.number)
				time.Sleep(silence)
				c.sim.Mend(s.number)
			}
			time.Sleep(3 * time.Minute)
			require.Equal(t, scheduler.Running, j.view().State)
			require.Equal(t, held, w.api.Leases()[0].ID, j.log())
			require.Equal(t, lease.Active, w.api.Leases()[0].State)
			require.Equal(t, 1, w.tasks())
		})
	}
}

func TestOneLostRenewalChangesNothing(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		w := c.add("worker")
		j := c.run(c.add("scheduler"), "")
		j.reaches(scheduler.Running)
		held := w.api.Leases()[0].ID
		time.Sleep(lease.Period/3 - time.Second)
		c.sim.Cut(w.number)
		time.Sleep(2 * time.Second)
		c.sim.Mend(w.number)
		time.Sleep(time.Minute)
		require.Equal(t, held, w.api.Leases()[0].ID)
		require.NotContains(t, j.log(), "lost")
	})
}

func TestAWorkerThatRestartedAndForgotGetsTheTaskAgain(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		w := c.add("worker")
		j := c.run(c.add("scheduler"), "")
		j.reaches(scheduler.Running)
		c.kill(w)
		c.start(w)
		j.await("ran its task again", func(jobs.View) bool { return w.tasks() == 1 })
		require.Contains(t, j.log(), "lost task")
	})
}

func TestACrashingTaskIsTriedElsewhereAndThenFailsTheJob(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		tried := make(chan *node, 10)
		crash := func(n *node) {
			n.command = func(context.Context, sdk.Task) error { tried <- n; return errors.New("its own error") }
		}
		cheap, dear := c.add("worker", crash, price(1)), c.add("worker", crash, price(2))
		view := c.run(c.add("scheduler"), "retries = 2").reaches(scheduler.Failed)
		require.Regexp(t, "task failed 3 times.*its own error", view.Reason)
		require.Equal(t, []*node{cheap, dear, cheap}, []*node{<-tried, <-tried, <-tried})
		require.Empty(t, tried)
	})
}

func TestAGatewaysValidatorStopsARequestAndTheJobSaysSo(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		picky := stockPlugin("picky", "validator", sdk.ValidatorFunc(func(r sdk.Record) error {
			if r.Request.Bid < 1 {
				return errors.New("bid at least 1")
			}
			return nil
		}))
		picky.Manifest = append(picky.Manifest[:len(picky.Manifest)-1], `,"subjects":["request"]}`...)
		require.NoError(t, c.gateway.Close())
		c.gateway.cfg.Stock = append(c.gateway.cfg.Stock, picky)
		c.start(c.gateway)
		s := c.add("scheduler")
		require.Regexp(t, "picky.*bid at least 1", c.run(s, "").waits())
	})
}

func TestAResumedCommandStillOwesTheTaskThatFailed(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.add("worker", func(n *node) { n.command = func(context.Context, sdk.Task) error { return nil } })
		c.add("worker", func(n *node) {
			n.command = func(context.Context, sdk.Task) error { time.Sleep(time.Second); return errors.New("again") }
		})
		j := c.run(c.add("scheduler"), "count = 2\nmin = 1\nretries = 0")
		j.reaches(scheduler.Failed)
		_, err := j.scheduler.api.Scheduler.Resume(j.id)
		require.NoError(t, err)
		require.Equal(t, &scheduler.Tasks{Done: 1, Total: 2}, j.reaches(scheduler.Failed).Tasks)
	})
}

// rack is an executor with so many GPUs.
type rack struct {
	sleeper
	gpus *atomic.Int32
}

func (r rack) Capabilities() (c sdk.Capabilities, _ error) {
	for i := range r.gpus.Load() {
		c.Devices = append(c.Devices, sdk.Device{ID: fmt.Sprint("GPU-", i), Memory: 1 << 30})
	}
	return c, nil
}

func TestAnIdleWorkerStopsShowingAGPUThatHasGone(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		var gpus atomic.Int32
		gpus.Store(2)
		w := c.add("worker", func(n *node) {
			n.cfg.Stock = append(n.cfg.Stock, stockPlugin("rack", "executor", rack{sleeper{c, n}, &gpus}))
		})
		require.Equal(t, 2, w.api.Status().Worker.Total.GPU)
		gpus.Store(1)
		time.Sleep(time.Minute)
		require.Equal(t, 1, w.api.Status().Worker.Total.GPU)
	})
}
