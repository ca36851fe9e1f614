package host

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/worker"
	"github.com/hypha-host/hypha/sdk"
)

func called(name string) func(*node) { return func(n *node) { n.cfg.Name = name } }

func ownersTerms(settings map[string]any) func(*node) {
	return func(n *node) { n.cfg.PluginSettings = map[string]map[string]any{"profit": settings} }
}

func lasting(d time.Duration) func(*node) {
	return func(n *node) {
		n.command = func(ctx context.Context, _ sdk.Task) error {
			select {
			case <-time.After(d):
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
}

func TestAPausedTrainerLeavesAndEveryRowCountsOnce(t *testing.T) {
	for _, now := range []bool{false, true} {
		simulateAs(t, now, func(t *testing.T, c *cluster) {
			c.data(6, 500)
			c.add("worker", aggregatorOnly)
			desk := c.workers(2, price(1), called("desk"))[0]
			j := c.train(c.add("scheduler"), "count = 2\nmin = 1\nretries = 0", "samples_per_round = 200")
			j.round(2)
			require.NoError(t, desk.api.Worker.SetPause(t.Context(), worker.Pause{Paused: true}, now))
			if !now {
				time.Sleep(3 * time.Second)
			}
			require.Empty(t, desk.api.Leases())
			require.Zero(t, desk.tasks())
			j.counts(3000)
			require.Regexp(t, "trainer desk.*: its owner has paused it", j.log())
			used := desk.api.Worker.Usage(time.Time{})
			require.Len(t, used, 1)
			require.Equal(t, "its owner has paused it", used[0].EndedBecause)
		})
	}
}

func TestAPauseOutlastsARestartAndEndsOnTime(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		w, until := c.add("worker", lasting(time.Second)), time.Now().Add(time.Minute)
		require.NoError(t, w.api.Worker.SetPause(t.Context(), worker.Pause{Paused: true, Until: until}, false))
		require.NoError(t, w.Close())
		c.start(w)
		j := c.run(c.add("scheduler"), "")
		j.await("heard of the pause", func(v jobs.View) bool { return v.Reason != "" && len(w.api.Network.Peers()) > 0 })
		time.Sleep(time.Until(until) - time.Second)
		require.Contains(t, j.view().Reason, "paused by its owner")
		j.reaches(scheduler.Succeeded)
	})
}

func TestABetterBidEvictsOnlyOnceItIsAcceptedAndCostsNoRetry(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		w := c.add("worker", ownersTerms(map[string]any{"preempt": 2.0}), lasting(time.Minute), func(n *node) { n.cfg.CPU, n.cfg.Drain = 1, 10*time.Second })
		lab := c.add("scheduler")
		cheap := c.run(lab, "bid = 1\nretries = 0")
		cheap.reaches(scheduler.Running)

		other := c.add("scheduler")
		c.run(other, "bid = 1.5")
		c.run(other, "bid = 9\ncount = 2") // it gets an offer, and cannot use it
		time.Sleep(10 * time.Second)
		require.NotContains(t, cheap.log(), "is leaving")

		rich := c.run(c.add("scheduler"), "bid = 30")
		view := rich.await("succeeded", func(v jobs.View) bool {
			require.LessOrEqual(t, w.tasks(), 1)
			return v.State == scheduler.Succeeded
		})
		require.InDelta(t, 30*70.0/3600, view.Cost, 0.02, "it waited 10 s for the drain, and ran for 60")
		require.Contains(t, cheap.log(), "is leaving: another job pays more")
		cheap.reaches(scheduler.Succeeded)
	})
}

func TestAnArbiterGoesByNamesAndByRecentUse(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		w := c.add("worker", price(6), ownersTerms(map[string]any{"allow": []any{"lab"}, "core_hours_a_day": 0.05}))
		require.Contains(t, c.run(c.add("scheduler", called("guest")), "").waits(), "lends only to the schedulers")

		j := c.run(c.add("scheduler", called("lab")), "")
		j.reaches(scheduler.Running)
		j.reaches(scheduler.Placing)
		require.Contains(t, j.log(), "at most 0.05 core-hours a day")

		time.Sleep(2 * time.Minute)
		require.NoError(t, w.Close())
		c.start(w)
		time.Sleep(time.Minute)
		used := w.api.Worker.Usage(time.Time{})
		require.Len(t, used, 1, "its quota outlasts a restart")
		require.Equal(t, []any{"lab", j.id, 6.0}, []any{used[0].SchedulerName, used[0].Job, used[0].Price})
		require.InDelta(t, 180+60, used[0].Seconds, 6, "its quota, and then its drain")
		require.InDelta(t, used[0].Cost(), j.view().Cost, 0.01)
		require.Empty(t, w.api.Worker.Usage(time.Now().Add(-time.Minute)))
	})
}

// A witness is a strategy that takes every offer, and keeps what it was last told.
type witness struct {
	settings atomic.Value
	profile  atomic.Pointer[sdk.Profile]
}

func (w *witness) Choose(need sdk.Need, offers []sdk.Offer) ([]string, error) {
	w.settings.Store(need.Settings)
	w.profile.Store(offers[0].Profile)
	return []string{offers[0].ID}, nil
}

func (*witness) Share(sdk.Round) ([]int64, error) { return nil, nil }

func TestAStrategySeesTheJobsSettingsAndAWorkersPastFailures(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.add("worker", called("desk"), func(n *node) {
			n.command = func(context.Context, sdk.Task) error { return context.DeadlineExceeded }
		})
		seen := new(witness)
		lab := c.add("scheduler", func(n *node) { n.cfg.Stock = append(n.cfg.Stock, stockPlugin("witness", "strategy", seen)) })
		c.run(lab, "retries = 1").reaches(scheduler.Failed)
		c.run(lab, "retries = 0\nstrategy = 'witness'\n[strategy]\nnear = 'home'").reaches(scheduler.Failed)
		require.JSONEq(t, `{"near": "home"}`, seen.settings.Load().(string))
		require.Equal(t, []any{"desk", 2}, []any{seen.profile.Load().Name, seen.profile.Load().Failures})
	})
}

func TestATrainerThatWaitsForAnEvictedTaskHasNotStalled(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(1, 100)
		c.add("worker", aggregatorOnly)
		c.add("worker", price(1), ownersTerms(map[string]any{"preempt": 2.0}), func(n *node) { n.cfg.CPU = 1 })
		c.run(c.add("scheduler"), "").reaches(scheduler.Running)
		j := c.train(c.add("scheduler"), "bid = 9\nretries = 0", "stall = '5s'")
		j.counts(100)
		require.Contains(t, j.log(), "waits for the task that it has displaced")
	})
}

func TestAPausedWorkerOfABatchLosesNoSlice(t *testing.T) {
	for _, now := range []bool{false, true} {
		simulateAs(t, now, func(t *testing.T, c *cluster) {
			c.data(8, 1)
			desk := c.workers(2, lasting(10*time.Second))[0]
			j := c.run(c.add("scheduler"), "count = 2\nretries = 0\n[data]\ndataset = 'rows'")
			j.await("did a slice", func(v jobs.View) bool { return v.Tasks != nil && v.Tasks.Done > 1 })
			time.Sleep(time.Second)
			require.NoError(t, desk.api.Worker.SetPause(t.Context(), worker.Pause{Paused: true}, now))
			require.Equal(t, 8, j.reaches(scheduler.Succeeded).Tasks.Done)
			require.Empty(t, desk.api.Leases())
		})
	}
}
