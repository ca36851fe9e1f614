package host

import (
	"io"
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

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
	url := j.await("was ready", func(v scheduler.View) bool { return v.Tasks != nil && v.Tasks.Done == 2 }).URL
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
	j.await("had a new replica", func(v scheduler.View) bool {
		return v.Tasks.Done == 2 && j.holders(sdk.RoleReplica)[1] == spare
	})
	require.Equal(t, map[string]bool{"spare": true, "own": true}, answers())
}
