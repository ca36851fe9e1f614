package scheduler

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/lease"
	"github.com/hypha-host/hypha/host/internal/wait"
	"github.com/hypha-host/hypha/sdk"
)

// A member is a worker in one role, for as long as the job holds its lease.
type member struct {
	lease.Terms
	id     string // short, and unique in the execution
	worker peer.ID
	peer   string // the same, as text
	ref    control.Ref
	since  time.Time

	ctx      context.Context // ends when it is dismissed
	cancel   context.CancelFunc
	renewNow wait.Bell

	task     *control.Task
	order    *control.Numbered
	status   control.Status // of that task
	logged   int            // its lines so far
	draining bool
	crashes  int // of those who held this place before it
}

type heldLease struct {
	worker peer.ID
	id     lease.ID
}

// A crew is the workers of an execution, and its memory of those that failed it.
type crew struct {
	members []*member
	leases  map[heldLease]*member
	hired   int

	standing     map[sdk.Role]map[string]auction.Standing
	crashes      map[sdk.Role][]int // for each place that a crash has left open
	vacancy      wait.Bell
	waitingSince time.Time
	offers       []Offer // of the last auction
}

func newCrew() crew {
	return crew{
		leases: map[heldLease]*member{}, standing: map[sdk.Role]map[string]auction.Standing{},
		crashes: map[sdk.Role][]int{}, vacancy: wait.NewBell(),
	}
}

// count leaves out draining workers, so that their successors are found in
// time. An aggregator's stripe is taken until it has gone.
func (c *crew) count(role sdk.Role) (n int) {
	for _, m := range c.members {
		if m.Role == role && (!m.draining || role == sdk.RoleAggregator) {
			n++
		}
	}
	return n
}

func (c *crew) standings(role sdk.Role) map[string]auction.Standing {
	all := map[string]auction.Standing{}
	maps.Copy(all, c.standing[role])
	for _, m := range c.members {
		if m.Role == role {
			all[m.peer] = auction.Excluded
		}
	}
	return all
}

func (c *crew) demote(role sdk.Role, worker string, to auction.Standing) {
	if c.standing[role] == nil {
		c.standing[role] = map[string]auction.Standing{}
	}
	c.standing[role][worker] = max(c.standing[role][worker], to)
}

// hire takes on a worker whose lease was accepted at the given time.
func (e *execution) hire(worker peer.ID, offer auction.Offer, accepted time.Time) {
	e.hired++
	m := &member{
		Terms: offer.Terms, id: fmt.Sprint(e.hired), worker: worker, peer: worker.String(),
		ref: e.ref(offer.Lease), since: accepted, renewNow: wait.NewBell(),
	}
	if open := e.crashes[m.Role]; len(open) > 0 {
		m.crashes, e.crashes[m.Role] = open[0], open[1:]
	}
	m.ctx, m.cancel = context.WithCancel(e.ctx)
	e.members, e.leases[heldLease{worker, offer.Lease}] = append(e.members, m), m
	e.enrol(m)
	e.running.Go(func() { e.hold(m) })
	e.work.join(m)
}

func (e *execution) ref(id lease.ID) control.Ref {
	return control.Ref{Job: e.ID, Lease: id, Incarnation: e.s.incarnation}
}

// assign replaces whatever runs on m's lease.
func (e *execution) assign(m *member, task *control.Task) {
	m.task, m.order, m.status, m.logged = task, nil, control.Status{}, 0
	m.renewNow.Ring()
}

// hold renews a lease until its member is dismissed, and then releases it.
func (e *execution) hold(m *member) {
	defer e.s.release(m.worker, m.ref)
	hold := lease.NewHold(m.since)
	for {
		select {
		case <-time.After(time.Until(hold.Due())):
		case <-m.renewNow:
		case <-m.ctx.Done():
			return
		}
		renewal := control.Renewal{Ref: m.ref, Role: m.Role}
		e.locked(func() { renewal.Task, renewal.Order = m.task, m.order })
		sent := time.Now()
		ctx, cancel := context.WithTimeout(m.ctx, hold.Patience(sent))
		status, err := control.Renew.Call(ctx, e.s.Calls, m.worker, renewal)
		cancel()
		switch {
		case err == nil:
			hold.Renewed(sent)
			e.locked(func() { e.observe(m, status) })
		case hold.Lost(time.Now()):
			e.locked(func() { e.lose(m, fmt.Sprintf("it has not answered for %v", lease.Period)) })
		default:
			hold.Failed(time.Now())
		}
	}
}

// release does not try for long, since the lease expires by itself.
func (s *Scheduler) release(worker peer.ID, ref control.Ref) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_, _ = control.Release.Call(ctx, s.Calls, worker, ref)
}

// observe takes in a status, which may be stale or repeated.
func (e *execution) observe(m *member, status control.Status) {
	if status.Unknown {
		e.lose(m, "it has restarted, or let the lease expire")
	} else if status.Gone {
		e.lose(m, "it has shut down")
	}
	if m.ctx.Err() != nil {
		return
	}
	fresh := m.task != nil && status.Task == m.task.ID && status.Number > m.status.Number && m.status.Phase != control.Exited
	if fresh {
		m.status = status
	}
	if status.Draining && !m.draining {
		m.draining, fresh = true, true
		e.log.note("%s %s is leaving", m.Role, m.peer)
		e.vacancy.Ring()
	}
	if fresh {
		e.work.update(m)
	}
}

// dismiss ends a member's part in the job.
func (e *execution) dismiss(m *member) {
	if m.ctx.Err() != nil {
		return
	}
	m.cancel()
	e.members = slices.DeleteFunc(e.members, func(other *member) bool { return other == m })
	delete(e.leases, heldLease{m.worker, m.ref.Lease})
	e.work.leave(m)
	e.reassess()
	e.vacancy.Ring()
}

// lose dismisses a worker that has vanished, which is nobody's fault.
func (e *execution) lose(m *member, why string) {
	if m.ctx.Err() == nil {
		e.log.note("lost %s %s: %s", m.Role, m.peer, why)
		e.dismiss(m)
	}
}

// crash dismisses a member whose task has failed. Its successor inherits the
// count, so a task that keeps failing fails the job.
func (e *execution) crash(m *member, cause string, standing auction.Standing) {
	if m.ctx.Err() != nil {
		return
	}
	if m.crashes++; m.crashes > e.Spec.Workers.Retries {
		e.end(Failed, failure(string(m.Role), m, m.crashes, cause))
		return
	}
	e.log.note("%s %s failed, and will be replaced: %.2000s", m.Role, m.peer, cause)
	e.crashes[m.Role] = append(e.crashes[m.Role], m.crashes)
	e.demote(m.Role, m.peer, standing)
	e.dismiss(m)
}

func failure(what string, m *member, times int, cause string) string {
	if times == 1 {
		return fmt.Sprintf("%s failed on %s: %.10000s", what, m.peer, cause)
	}
	return fmt.Sprintf("%s failed %d times, last on %s: %.10000s", what, times, m.peer, cause)
}
