package scheduler

import (
	"errors"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/sdk"
)

// A command runs once on each worker.
type command struct {
	*execution
	done       map[string]bool // by worker
	collecting map[*member]bool
	metrics    round.Means
}

func newCommand(e *execution) (*command, error) {
	done, err := e.piecesDone()
	if err != nil {
		return nil, err
	}
	c := &command{execution: e, done: done, collecting: map[*member]bool{}}
	e.locked(func() {
		for worker := range done {
			e.demote(sdk.RoleTask, worker, auction.Excluded)
		}
		c.finishIfDone()
	})
	return c, nil
}

func (c *command) owed() int { return max(c.Spec.Workers.Min, c.Begun) - len(c.done) }

// demand asks for the minimum only at the start. Tasks that were lost later are
// run again one by one.
func (c *command) demand() []demand {
	d := demand{sdk.RoleTask, c.owed(), c.Spec.Workers.Count - len(c.done)}
	if c.Begun > 0 {
		d.min = min(d.min, 1)
	}
	if len(c.members) > 0 {
		// A draining worker finishes its task, so it needs no successor yet.
		leaving := len(c.members) - c.count(sdk.RoleTask)
		d.min, d.count = 0, d.count-leaving
	}
	return []demand{d}
}

func (c *command) join(m *member) {
	c.Begun = max(c.Begun, len(c.done)+len(c.members))
	c.assign(m, c.newTask(m))
}

func (c *command) update(m *member) {
	switch status := m.status; {
	case status.Phase != control.Exited || c.collecting[m]:
	case status.Error != "":
		c.crash(m, status.Error, auction.Doubted)
	default:
		c.collecting[m] = true
		c.spawn(func() {
			err := c.collect(m, m.peer, status.Outputs)
			c.locked(func() { c.collected(m, err) })
		})
	}
}

func (c *command) collected(m *member, err error) {
	if m.ctx.Err() != nil {
		return
	}
	if err == nil {
		err = errors.Join(c.s.store.put(c.record), c.markDone(m.peer, m.peer, m.status.Outputs))
	}
	if err != nil {
		c.crash(m, "its output could not be collected: "+err.Error(), auction.Doubted)
		return
	}
	c.done[m.peer] = true
	c.metrics.Add(m.status.Metrics, 1)
	c.demote(m.Role, m.peer, auction.Excluded)
	c.dismiss(m)
	c.finishIfDone()
}

func (c *command) finishIfDone() {
	if len(c.members) == 0 && c.owed() <= 0 {
		c.succeed()
	}
}

func (c *command) leave(m *member) { delete(c.collecting, m) }

func (c *command) describe(d *Detail, _ bool) {
	d.Tasks = &Tasks{Done: len(c.done), Total: max(c.Spec.Workers.Min, c.Begun)}
	d.Metrics = c.metrics.Values("")
	d.keepWorkers(func(w *Worker) bool { return c.done[w.PeerID] })
}
