package host

import (
	"context"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

func TestStripesAreSpreadAndOutliveAnAggregatorAndTheScheduler(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t, nettest.Link{BitsPerSecond: 4 * nettest.Mbit, Latency: 5 * time.Millisecond})
		c.weights = 1 << 20
		c.data(8, 300)
		c.workers(3)
		j := c.train(c.add("scheduler"), "count = 3\nmin = 2", "samples_per_round = 300\ncodec = 'bf16'\nouter_rate = 1\nouter_momentum = 0")
		j.round(3)
		aggregators := j.holders(sdk.RoleAggregator)
		require.Greater(t, len(aggregators), 1, j.log())
		c.kill(aggregators[0])
		j.round(6)
		c.kill(j.scheduler)
		c.start(j.scheduler)
		require.Positive(t, j.counts(2400).OverallUtilisation)
		require.Regexp(t, "(?s)lost an aggregator; going on from round [234], which.*took back aggregator.*going on from round [56], which", j.log())
		require.NotContains(t, j.log(), "returning to the checkpoint")
	})
}

func TestABatchsFilesCrossEachLinkOnce(t *testing.T) {
	const size = 1 << 20
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := newCluster(t, nettest.Link{BitsPerSecond: nettest.Mbit, Latency: 5 * time.Millisecond})
		c.data(8, 1)
		c.add("worker", func(n *node) { n.command = func(context.Context, sdk.Task) error { return nil } })
		model := filepath.Join(t.TempDir(), "model.bin")
		require.NoError(t, os.WriteFile(model, make([]byte, size), 0o600))
		began := time.Now()
		c.submit(c.add("scheduler"), "kind = 'run'\nfiles = ['"+model+"']\nworkers.executor = 'sleeper'\ndata.dataset = 'rows'").counts(8)
		require.InDelta(t, 1.5, time.Since(began).Seconds()/(8*size/1e6), 0.5, "copies of the file, in simulated time")
	})
}

func TestWeightsThatEachTrainerLoadedItselfAreNotSent(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.weights, c.pretrained = 1<<20, true
		c.data(1, 40)
		c.workers(4)
		view := c.train(c.add("scheduler"), "count = 4", "codec = 'topk'\nsamples_per_round = 40\ncheckpoint_every = '1h'").counts(40)
		// The scheduler takes the first weights, a checkpoint of three times their size, and the result.
		require.InDelta(t, 5.25, float64(view.TotalBytes)/float64(4*c.weights), 0.5)
	})
}

func TestADamagedFileInTheStoreIsFetchedAgain(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		file, got := filepath.Join(t.TempDir(), "greeting.txt"), make(chan string, 2)
		require.NoError(t, os.WriteFile(file, []byte("hello"), 0o600))
		w := c.add("worker", func(n *node) {
			n.command = func(_ context.Context, task sdk.Task) error {
				text, err := os.ReadFile(filepath.Join(task.WorkDir, "greeting.txt"))
				got <- string(text)
				return err
			}
		})
		s := c.add("scheduler")
		run := func() string {
			c.submit(s, "kind = 'run'\nfiles = ['"+file+"']\nworkers.executor = 'sleeper'").reaches(scheduler.Succeeded)
			return <-got
		}
		require.Equal(t, "hello", run())
		stored, _ := filepath.Glob(filepath.Join(w.cfg.StateDir, "blobs", "*"))
		require.Len(t, stored, 1)
		require.NoError(t, os.WriteFile(stored[0], []byte("jello, world"), 0o600))
		require.Equal(t, "hello", run())
	})
}
