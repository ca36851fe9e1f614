package host

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

func submitters(names ...string) func(*node) { return func(n *node) { n.cfg.Submitters = names } }

// on returns the jobs that n has on another host.
func (c *cluster) on(n, other *node) jobs.Desk {
	n.api.Network.Remember(other.ID(), other.Addrs())
	desk, err := n.api.Remote.On(other.ID().String())
	require.NoError(c.t, err)
	return desk
}

func handIn(t *testing.T, desk jobs.Desk, text string) (jobs.View, error) {
	spec, err := jobfile.Parse("test.toml", []byte(text), 0)
	require.NoError(t, err)
	return desk.Submit(t.Context(), jobs.Submission{Job: spec})
}

const runJob = "kind = 'run'\n[workers]\nexecutor = 'sleeper'\n"

func TestAJobTrainsWhileItsSubmitterIsAwayAndItsModelComesBack(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		c.data(4, 250)
		workers := c.workers(2, ownersTerms(map[string]any{"allow": []any{"laptop"}}))
		lab, laptop := c.add("scheduler", called("lab"), submitters("laptop")), c.add("scheduler", called("laptop"))
		view, err := handIn(t, c.on(laptop, lab), trainingJob("count = 2", "samples_per_round = 200"))
		require.NoError(t, err)
		require.Empty(t, view.Out)
		require.NoError(t, laptop.Close())
		there := job{c, lab, view.ID}.counts(1000)

		c.start(laptop)
		model, err := c.on(laptop, lab).Export(t.Context(), "test", jobs.Export{Out: t.TempDir()})
		require.NoError(t, err)
		want := finalWeights(t, there)
		require.NotEqual(t, there.Checkpoint, model.Checkpoint)
		there.Checkpoint = model.Checkpoint
		require.Equal(t, want, finalWeights(t, there))

		used := workers[0].api.Worker.Usage(time.Time{})[0]
		require.Equal(t, []string{"laptop", laptop.ID().String(), lab.ID().String()}, []string{used.SchedulerName, used.Scheduler, used.Via})
		require.Contains(t, c.run(lab, "").waits(), "lends only to the schedulers")
	})
}

func TestASubmitterReachesOnlyItsOwnJobs(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		lab := c.add("scheduler", submitters("one", "two"))
		one, two := c.on(c.add("scheduler", called("one")), lab), c.on(c.add("scheduler", called("two")), lab)
		mine, err := handIn(t, one, runJob)
		require.NoError(t, err)
		hosts := c.run(lab, "")

		spec, err := jobfile.Parse("test.toml", []byte(runJob), 0)
		require.NoError(t, err)
		for _, id := range []string{mine.ID, mine.ID[:4], "test", hosts.id} {
			_, submitErr := two.Submit(t.Context(), jobs.Submission{Job: spec, Revises: id})
			_, logsErr := two.Logs(t.Context(), id, 0)
			_, exportErr := two.Export(t.Context(), id, jobs.Export{Out: t.TempDir()})
			errs := []error{submitErr, logsErr, exportErr}
			for _, verb := range jobs.Verbs {
				_, err := two.Act(t.Context(), verb, id)
				errs = append(errs, err)
			}
			for _, err := range errs {
				require.ErrorContains(t, err, "there is no job")
			}
		}
		for desk, want := range map[jobs.Desk]int{one: 1, two: 0} {
			listed, err := desk.List(t.Context())
			require.NoError(t, err)
			require.Len(t, listed, want)
		}
		shown, err := one.Act(t.Context(), "show", "test")
		require.NoError(t, err)
		require.Equal(t, mine.ID, shown.ID, "and not the host's later job of that name")

		_, err = c.on(c.add("scheduler", called("three")), lab).List(t.Context())
		require.ErrorContains(t, err, "can add three to its --submitters")
	})
}

func TestASubmittersJobMakesItsHostListenOrCallOutOnlyIfPermitted(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		desk := c.on(c.add("scheduler", called("laptop")), c.add("scheduler", submitters("laptop")))
		const serve = "kind = 'serve'\n[workers]\nexecutor = 'sleeper'\n"
		for key, text := range map[string]string{
			"serve.port":      serve,
			"serve.listen":    serve + "[serve]\nlisten = '127.0.0.1:0'",
			"metrics.aim_url": trainingJob("", "[metrics]\naim_url = 'http://127.0.0.1:1'"),
		} {
			_, err := handIn(t, desk, text)
			require.ErrorContains(t, err, `submitters_may_set = ["`+key)
		}
	})
}

func TestAWarrantHoldsOnlyForTheSchedulerThatWasGivenIt(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		laptop, lab, thief := c.add("scheduler", called("laptop")), c.add("scheduler"), c.add("scheduler")
		warrant, err := laptop.api.Network.Warrant(lab.ID())
		require.NoError(t, err)
		text, err := json.Marshal(auction.Request{ID: "r", Job: "j", Parts: []auction.Part{{Role: sdk.RoleTask, Executor: "sleeper"}}, Warrant: warrant})
		require.NoError(t, err)

		request, err := c.gateway.parseRequest(lab.ID(), text)
		require.NoError(t, err)
		require.Equal(t, []string{laptop.ID().String(), "laptop"}, []string{request.User(), request.UserName})
		require.ErrorContains(t, c.gateway.checkRequest(t.Context(), thief.ID(), text), "not signed for this scheduler")
	})
}

func TestFilesThatAreSentStayWithinTheWorkFolder(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		lab := c.add("scheduler")
		for _, sent := range []scheduler.Sent{
			{Files: []control.File{{Path: "../escape"}}},
			{Folders: []control.Folder{{Path: "/etc"}}},
			{Files: []control.File{{Path: "a", Blob: bridge.Blob{Digest: "../../jobs.db"}}}},
			{Files: []control.File{{Path: "a", Blob: bridge.Blob{Size: 1 << 40}}}},
		} {
			_, err := lab.api.Scheduler.Submit(scheduler.Submission{Text: []byte(`{"workers": {"strategy": "cheapest"}}`), Sent: &sent})
			require.ErrorContains(t, err, "files: ")
		}
		require.Empty(t, lab.api.Jobs())
	})
}

func TestAWorkerKeepsEachSubmittersDownloadsApart(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		w := c.add("worker", func(n *node) {
			n.cfg.Grants.AllowCommands = true
			n.command = func(context.Context, sdk.Task) error { return nil }
		})
		lab, dir := c.add("scheduler", submitters("one", "two")), t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, "model.txt"), make([]byte, 1<<20), 0o600))
		spec, err := jobfile.Parse(filepath.Join(dir, "test.toml"), []byte("files = ['model.txt']\n"+runJob), 0)
		require.NoError(t, err)
		one, two := c.on(c.add("scheduler", called("one")), lab), c.on(c.add("scheduler", called("two")), lab)
		var kept []int
		for _, desk := range []jobs.Desk{one, one, two} {
			view, err := desk.Submit(t.Context(), jobs.Submission{Job: spec})
			require.NoError(t, err)
			job{c, lab, view.ID}.reaches(scheduler.Succeeded)
			blobs, err := os.ReadDir(w.path("blobs"))
			require.NoError(t, err)
			kept = append(kept, len(blobs))
		}
		require.Equal(t, []int{kept[0], kept[0], kept[0] + 1}, kept)
	})
}

func TestAnOldWarrantBringsNoOldNameBack(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		laptop, lab := c.add("scheduler", called("laptop")), c.add("scheduler")
		warrant, err := laptop.api.Network.Warrant(lab.ID())
		require.NoError(t, err)
		require.NoError(t, laptop.Close())
		laptop.cfg.Name = "ada"
		c.start(laptop)
		time.Sleep(5 * time.Second)
		_, err = c.gateway.api.Network.CheckWarrant(lab.ID(), warrant)
		require.NoError(t, err)
		require.Equal(t, "ada", c.gateway.api.Network.Profile(laptop.ID()).Name)
	})
}
