package host

import (
	"context"
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk"
)

// A race is a fifth kind of job, with a role, a key and a field of its own: the
// first worker to finish wins.
type race struct {
	*scheduler.Execution
	file   struct{ Runners int }
	winner string
}

type raceKind struct{}

func (raceKind) Accepts(s scheduler.Spec) bool { return s.Kind == "race" }

func (raceKind) Begin(e *scheduler.Execution) (scheduler.Work, error) {
	r := &race{Execution: e}
	return r, e.Recall(&r.file, nil)
}

func (r *race) Needs() []auction.Need {
	part := auction.Part{Role: "runner", Executor: "sleeper", Resources: sdk.Resources{CPU: 1, Memory: 1 << 20}}
	return []auction.Need{{Part: part, Min: r.file.Runners, Count: r.file.Runners, MaxPrice: auction.NoLimit}}
}

func (r *race) Join(m *crew.Participant) { r.Assign(m, r.Task()) }

func (r *race) Update(m *crew.Participant) {
	if m.Status.Phase == control.Exited {
		r.winner = m.Worker
		r.End(m.Status.Error)
	}
}

func (r *race) Leave(*crew.Participant) {}

func (r *race) Describe(*scheduler.View, bool) any { return map[string]string{"winner": r.winner} }

func TestAFifthKindOfJobNeedsNoChangeToTheSchedulerOrTheWorker(t *testing.T) {
	simulate(t, func(t *testing.T, c *cluster) {
		slow := c.add("worker")
		fast := c.add("worker", func(n *node) { n.command = func(context.Context, sdk.Task) error { return nil } })
		on := c.add("scheduler")
		s := on.api.Scheduler
		s.Kinds = append(s.Kinds, raceKind{})
		view, err := s.Submit(scheduler.Submission{Text: json.RawMessage(`{"name": "dash", "kind": "race", "runners": 2, "workers": {"strategy": "cheapest"}}`)})
		require.NoError(t, err)
		require.Len(t, job{c, on, view.Common.ID}.reaches(scheduler.Succeeded).Workers, 2)
		require.Eventually(t, func() bool { return slow.tasks() == 0 }, time.Second, time.Millisecond)

		require.NoError(t, on.Close())
		c.start(on)
		stored, err := jobs.As[struct{ Winner string }](on.api.Scheduler.Show("dash", true))
		require.NoError(t, err)
		require.Equal(t, fast.ID().String(), stored.Winner)
	})
}
