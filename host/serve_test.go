package host

import (
	"context"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

func TestOneURLServesAcrossTheLossOfAReplica(t *testing.T) {
	c := loopbackCluster(t)
	says := func(word string) func(*node) {
		return replica(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, word) }, make(chan string, 8))
	}
	remote := c.add("worker", says("remote"))
	both := c.add("scheduler", says("own"), func(n *node) { n.cfg.Roles = []string{"scheduler", "worker"} })
	j := c.submit(both, "kind = 'serve'\n[workers]\nexecutor = 'sleeper'\ncount = 2")
	url := j.await("was ready", replicasReady(2)).URL
	answers := func() map[string]bool {
		heard := map[string]bool{}
		for range 6 {
			resp, err := http.Get(url)
			require.NoError(t, err)
			text, err := io.ReadAll(resp.Body)
			require.NoError(t, err)
			require.NoError(t, resp.Body.Close())
			heard[string(text)] = true
		}
		return heard
	}
	require.Equal(t, map[string]bool{"remote": true, "own": true}, answers())

	require.NoError(t, remote.Close())
	require.Equal(t, map[string]bool{"own": true}, answers())

	spare := c.add("worker", says("spare"))
	j.await("had a new replica", func(v jobs.View) bool {
		return v.Tasks.Done == 2 && j.holders(sdk.RoleReplica)[1] == spare
	})
	require.Equal(t, map[string]bool{"spare": true, "own": true}, answers())
}

func replicasReady(count int) func(jobs.View) bool {
	return func(v jobs.View) bool { return v.Tasks != nil && v.Tasks.Done == count }
}

func TestAReplicaThatFailsAfterItWasReadyIsTakenOutAndReplaced(t *testing.T) {
	t.Parallel()
	c, starts := loopbackCluster(t), make(chan string, 8)
	var failing atomic.Bool
	c.add("worker", replica(func(http.ResponseWriter, *http.Request) {}, make(chan string, 8)))
	c.add("worker", replica(func(w http.ResponseWriter, _ *http.Request) {
		if failing.Load() && len(starts) == 1 {
			w.WriteHeader(http.StatusInternalServerError)
		}
	}, starts))
	j := c.submit(c.add("scheduler"), "kind = 'serve'\nserve.ready_path = '/ready'\n[workers]\nexecutor = 'sleeper'\ncount = 2")
	j.await("was ready", replicasReady(2))

	failing.Store(true)
	url := j.await("took one out", func(v jobs.View) bool { return v.Tasks.Done == 1 || len(starts) == 2 }).URL
	for range 4 {
		resp, err := http.Get(url)
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		require.Equal(t, http.StatusOK, resp.StatusCode)
	}
	j.await("replaced it", func(v jobs.View) bool { return v.Tasks.Done == 2 && len(starts) == 2 })
	require.Contains(t, j.log(), "will be replaced: /ready answers with the status 500")
}

func TestLongConnectionsLeaveAWorkerRoomForOtherJobs(t *testing.T) {
	quic := func(n *node) { n.cfg.Listen = []string{"/ip4/127.0.0.1/udp/0/quic-v1"} }
	c := &cluster{t: t}
	c.gateway = c.add("gateway", quic)
	c.add("worker", quic, replica(func(w http.ResponseWriter, r *http.Request) {
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}, make(chan string, 8)), func(n *node) {
		serve := n.command
		n.command = func(ctx context.Context, task sdk.Task) error {
			if task.Role == sdk.RoleReplica {
				return serve(ctx, task)
			}
			return os.WriteFile(filepath.Join(task.WorkDir, "outputs", "result"), []byte("made"), 0o600)
		}
	})
	s := c.add("scheduler", quic)
	serving := c.submit(s, "kind = 'serve'\n[workers]\nexecutor = 'sleeper'")
	url := serving.await("was ready", replicasReady(1)).URL
	const clients = 300 // QUIC allows 256 streams
	for range clients {
		resp, err := http.Get(url)
		require.NoError(t, err)
		defer resp.Body.Close()
		require.Equal(t, http.StatusOK, resp.StatusCode)
	}
	other := c.run(s, "retries = 0")
	results, err := filepath.Glob(filepath.Join(other.reaches(scheduler.Succeeded).Out, "*", "result"))
	require.NoError(t, err)
	require.Len(t, results, 1)
	require.EqualValues(t, clients, serving.view().Requests.Active)
}
