// Package command is the kind of job that runs once on each worker.
package command

import (
	"errors"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/means"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/output"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
	"github.com/hypha-host/hypha/sdk"
)

// Kind takes the run jobs that have no dataset.
type Kind struct{}

func (Kind) Accepts(s scheduler.Spec) bool { return s.Kind == jobfile.KindRun && s.Data.Dataset == "" }

var _ scheduler.Reviser = Kind{}

// Revise implements scheduler.Reviser.
func (Kind) Revise(tx store.Tx, _ []string) ([]string, error) { return output.Fixed(tx), nil }

type command struct {
	*scheduler.Execution
	file  jobfile.Job
	saved struct {
		Begun int `json:"begun"` // the most workers that it has had, at work or done
	}
	results    *output.Results
	done       map[string]bool // by worker
	collecting map[*crew.Participant]bool
	metrics    means.Means
}

func (Kind) Begin(e *scheduler.Execution) (_ scheduler.Work, err error) {
	c := &command{Execution: e, collecting: map[*crew.Participant]bool{}}
	e.Do(func() {
		c.results, c.done, err = output.Open(e)
		if err = errors.Join(err, e.Recall(&c.file, &c.saved)); err != nil {
			return
		}
		c.saved.Begun = min(c.saved.Begun, c.file.Workers.Count) // it may be continued with fewer
		for worker := range c.done {
			e.Standings(sdk.RoleTask)[worker] = auction.Excluded
		}
		c.finishIfDone()
	})
	return c, err
}

func (c *command) total() int { return max(c.file.Workers.Min, c.saved.Begun) }

// Needs asks for the minimum only at the start. Tasks that were lost later are
// run again one by one.
func (c *command) Needs() []auction.Need {
	least, count := c.total()-len(c.done), c.file.Workers.Count-len(c.done)
	if c.saved.Begun > 0 {
		least = min(least, 1)
	}
	if n := len(c.Participants()); n > 0 {
		// A draining worker finishes its task, so it needs no successor yet.
		least, count = 0, count-(n-c.Count(sdk.RoleTask))
	}
	return []auction.Need{c.file.Need(sdk.RoleTask, least, count)}
}

func (c *command) Join(m *crew.Participant) {
	c.saved.Begun = max(c.saved.Begun, len(c.done)+len(c.Participants()))
	c.Remember(c.saved)
	c.Assign(m, c.Task())
}

func (c *command) Update(m *crew.Participant) {
	switch {
	case m.Status.Phase != control.Exited || c.collecting[m]:
	case m.Status.Error != "":
		c.fail(m, m.Status.Error)
	default:
		c.collecting[m] = true
		c.results.Collect(m, m.Worker, m.Worker, func(cause string) { c.fail(m, cause) }, func() {
			c.Completed(m)
			c.done[m.Worker] = true
			c.metrics.Add(m.Status.Metrics, 1)
			c.Demote(m, auction.Excluded)
			c.Dismiss(m)
			c.finishIfDone()
		})
	}
}

func (c *command) fail(m *crew.Participant, cause string) {
	if c.Crash(m, cause, auction.Doubted); c.SetAside(m) && !m.Status.Blameless {
		c.After(successorWait, c.doWithout)
	}
}

// successorWait is time for a few auctions, and less than a worker is set aside for.
const successorWait = 1500 * time.Millisecond

// doWithout gives up the place of a worker that was set aside, unless it has a
// successor, or the job needs one for its minimum.
func (c *command) doWithout() {
	c.saved.Begun = max(c.saved.Begun-1, len(c.done)+len(c.Participants()), 1)
	c.Remember(c.saved)
	c.finishIfDone()
}

func (c *command) finishIfDone() {
	if len(c.Participants()) == 0 && len(c.done) >= c.total() {
		c.results.Succeed()
	}
}

func (c *command) Leave(m *crew.Participant) { delete(c.collecting, m) }

func (c *command) Describe(v *scheduler.View, _ bool) any {
	v.Tasks, v.Metrics = &scheduler.Tasks{Done: len(c.done), Total: c.total()}, c.metrics.Values("")
	v.KeepWorkers(func(w *scheduler.Worker) bool { return c.done[w.PeerID] })
	return nil
}
