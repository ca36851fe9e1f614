package host

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

var errNoLibrary = errors.New("No module named 'numpy'") //nolint:staticcheck // as Python says it

func doing(command func(context.Context, sdk.Task) error) func(*node) {
	return func(n *node) { n.command = command }
}

func taking(d time.Duration) func(*node) {
	return doing(func(ctx context.Context, _ sdk.Task) error {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
		return ctx.Err()
	})
}

func lackingALibrary(n *node) {
	n.command = func(context.Context, sdk.Task) error { return errNoLibrary }
	n.onBatch(func(context.Context, []float32) error { return errNoLibrary })
}

func oneCore(n *node) { n.cfg.CPU = 1 }

func TestAJobGoesOnWithoutAWorkerThatFailsWhereOthersDoNot(t *testing.T) {
	const workers = "[workers]\nexecutor = 'sleeper'\ncount = 2\nmin = 1\n"
	for kind, text := range map[string]string{
		"command":  "kind = 'run'\n" + workers,
		"batch":    "kind = 'run'\ndata.dataset = 'rows'\n" + workers,
		"training": trainingJob("count = 2\nmin = 1", "samples_per_round = 200"),
	} {
		simulateAs(t, kind, func(t *testing.T, c *cluster) {
			c.data(4, 1000)
			bad := c.add("worker", lackingALibrary)
			c.add("worker", price(1), taking(20*time.Second))
			j := c.submit(c.add("scheduler"), text)
			j.reaches(scheduler.Succeeded)
			require.Contains(t, j.log(), bad.ID().String()+" is set aside for 8s")
			require.Contains(t, j.log(), errNoLibrary.Error())
		})
	}
}

// A serve job listens on a real socket, which simulated time cannot wait for.
func TestAServerGoesOnWithoutAWorkerThatFailsWhereOthersDoNot(t *testing.T) {
	t.Parallel()
	c := loopbackCluster(t)
	c.add("worker", lackingALibrary)
	c.add("worker")
	j := c.submit(c.add("scheduler"), "kind = 'serve'\nworkers = {executor = 'sleeper', count = 2, retries = 1}")
	j.await("set it aside twice", func(jobs.View) bool { return strings.Contains(j.log(), "is set aside for 4s") })
}

func TestAJobThatNeedsItsBrokenWorkerSaysSoAndTakesAnother(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.add("worker", lackingALibrary)
		c.add("worker", taking(time.Second))
		j := c.run(c.add("scheduler"), "count = 2")
		time.Sleep(40 * time.Second)
		require.Regexp(t, "1 is set aside after a failure: .*"+errNoLibrary.Error(), j.view().Reason)
		c.add("worker", taking(time.Second))
		require.Equal(t, 2, j.reaches(scheduler.Succeeded).Tasks.Done)
	})
}

func TestAJobThatFailsEverywhereFailsFastWithItsOwnError(t *testing.T) {
	for _, count := range []int{1, 3} {
		simulateAs(t, count, func(t *testing.T, c *cluster) {
			c.workers(3, lackingALibrary)
			s, start := c.add("scheduler"), time.Now()
			require.Contains(t, c.run(s, fmt.Sprint("count = ", count)).reaches(scheduler.Failed).Reason, errNoLibrary.Error())
			require.Less(t, time.Since(start), 10*time.Second)
		})
	}
}

func TestABrokenWorkerDoesNotSwallowAQueue(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.add("worker", oneCore, lackingALibrary)
		c.add("worker", oneCore, taking(5*time.Second))
		s := c.add("scheduler")
		var all []job
		for range 5 {
			all = append(all, c.run(s, ""))
		}
		for _, j := range all {
			j.reaches(scheduler.Succeeded)
		}
	})
}

func TestAWorkerWithoutTheDiskForAJobsFilesDoesNotOffer(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		path := filepath.Join(t.TempDir(), "big")
		require.NoError(t, os.WriteFile(path, make([]byte, 2000), 0o600))
		c.add("worker", func(n *node) { n.cfg.Grants.TaskDisk = 1000 })
		j := c.submit(c.add("scheduler"), fmt.Sprintf("kind = 'run'\nfiles = [%q]\nworkers.executor = 'sleeper'", path))
		require.Contains(t, j.waits(), "1 has a task_disk below the 2.0 kB of the job's files")
		require.NotContains(t, j.log(), "failed")
	})
}

func TestWaitingJobsGoByBidAndThenByAgeAndLeaveNoWorkerIdle(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		var mu sync.Mutex
		var ran, want []string
		begin := make(chan struct{})
		c.add("worker", oneCore, doing(func(_ context.Context, task sdk.Task) error {
			<-begin
			time.Sleep(time.Second)
			mu.Lock()
			defer mu.Unlock()
			ran = append(ran, task.Job)
			return nil
		}))
		s := c.add("scheduler")
		first := c.run(s, "")
		first.reaches(scheduler.Running)
		var last job
		for i := range 12 {
			time.Sleep(time.Millisecond)
			last = c.run(s, fmt.Sprintf("memory = '%dMiB'", 100+i%3))
			want = append(want, last.id)
		}
		rich := c.run(s, "bid = 100")
		time.Sleep(20 * time.Second)
		require.Equal(t, []int{0, 1, 13}, []int{first.view().Queue, rich.view().Queue, last.view().Queue})
		require.Contains(t, last.view().Reason, "Jobs before it in the queue")

		start := time.Now()
		close(begin)
		last.reaches(scheduler.Succeeded)
		require.Equal(t, append([]string{first.id, rich.id}, want...), ran)
		require.Less(t, time.Since(start), 14*1150*time.Millisecond)
	})
}

func TestAServerDoesNotPassALargeJobThatItWouldStarve(t *testing.T) {
	t.Parallel()
	c := loopbackCluster(t)
	c.workers(2, oneCore)
	s := c.add("scheduler")
	first := c.run(s, "")
	first.reaches(scheduler.Running)
	large := c.run(s, "count = 2")
	large.await("saw both workers", func(v jobs.View) bool { return strings.Contains(v.Reason, "1 of 2") })
	server := c.submit(s, "kind = 'serve'\nworkers.executor = 'sleeper'")
	server.await("was held back", func(v jobs.View) bool { return strings.Contains(v.Reason, "is kept for a larger job") })
	first.cancel()
	large.reaches(scheduler.Running)
}

// Each case gets a job into trouble, and does as the message says.
func TestTheAdviceOfAnErrorCanBeFollowedWithoutLoss(t *testing.T) {
	base := trainingJob("count = 2", "samples_per_round = 200")
	for advice, c := range map[string]struct{ trouble, remedy string }{
		"lower workers.min":             {"workers.count=3", "workers.min=2"},
		"lower train.aggregator_memory": {"train.aggregator_memory=1TiB", "train.aggregator_memory=1GiB"},
		"or train.aggregators":          {"train.aggregators=5", "train.aggregators=2"},
		"above max_price":               {"workers.max_price=0.5", "workers.max_price=2"},
		"raise train.stall":             {"train.stall=2s", "train.stall=1m"},
		"raise that and resume":         {"data.epochs=1", "data.epochs=3"},
	} {
		trouble, remedy := c.trouble, c.remedy
		simulateAs(t, advice, func(t *testing.T, c *cluster) {
			c.data(2, 300)
			workers := c.workers(2, price(1))
			j := c.submit(c.add("scheduler"), base)
			require.NoError(t, j.revise(base, "data.epochs=3"))
			j.saves(4)
			j.cancel()
			saved := j.view().SavedRound
			var hanging atomic.Bool
			hanging.Store(advice == "raise train.stall")
			for _, w := range workers {
				w.onBatch(func(context.Context, []float32) error {
					if hanging.Load() {
						time.Sleep(10 * time.Second)
					}
					return nil
				})
			}
			require.NoError(t, j.revise(base, "data.epochs=3", trouble))
			j.await("gave the advice", func(v jobs.View) bool { return strings.Contains(v.Reason, advice) })
			hanging.Store(false)
			require.NoError(t, j.revise(base, "data.epochs=3", trouble, remedy))
			j.counts(1800)
			require.NotRegexp(t, fmt.Sprintf("checkpoint of round [0-%d]\n", saved-1), j.log())
		})
	}
}

func TestARunThatChangedNothingCannotFinishAndStartsAgainOnceItIsMended(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(2, 300)
		c.weights = 2
		w, file := c.add("worker"), trainingJob("", "samples_per_round = 100")
		w.onBatch(func(_ context.Context, weights []float32) error {
			weights[0]-- // which the step undoes
			return nil
		})
		j := c.submit(c.add("scheduler"), file)
		j.saves(3)
		_, err := jobs.Finish(j.scheduler.api.Scheduler, j.id)
		require.NoError(t, err)
		require.Contains(t, j.reaches(scheduler.Failed).Reason, "changed no weight")
		w.hook.Store(nil)
		require.NoError(t, j.revise(file))
		j.counts(600)
		require.NotContains(t, j.log(), "going on from the checkpoint")
	})
}
