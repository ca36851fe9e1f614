package crew

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/sdk"
)

// A phase is a stage of a participant's life. It only ever rises, in become.
type phase int

const (
	working   phase = iota
	draining        // its worker wants to leave, and takes no new work
	dismissed       // it is not among the crew's participants, and nothing that it says counts
)

// A Held is a lease that has been accepted.
type Held struct {
	Lease
	lease.Terms
}

// A Participant is a worker in one role, for as long as the job holds its lease.
type Participant struct {
	Held
	ID    string // short, and unique in the crew
	Since time.Time

	// Found is what was on its lease when it joined: nothing, unless it was taken back.
	Found control.Status
	// Absent says that it was lost to silence, and its lease may yet be taken back.
	Absent bool

	Task    *control.Task
	Status  control.Status // of that task
	Logged  int            // its lines so far
	Crashes int            // of those who held this place before it

	crew   *Crew
	phase  phase
	proven bool // its task has been seen to work
	holding
}

// Draining reports whether m's worker wants to leave.
func (m *Participant) Draining() bool { return m.phase == draining }

// Gone reports whether m's part in the job has ended.
func (m *Participant) Gone() bool { return m.phase == dismissed || m.crew.over }

// become reports whether the phase is new to m.
func (m *Participant) become(p phase) bool {
	if m.Gone() || p <= m.phase {
		return false
	}
	m.phase = p
	m.crew.vacate()
	return true
}

// Participants returns the participants in order of joining, or those at the job's end.
func (c *Crew) Participants() []*Participant { return c.participants }

// Participant returns whoever holds a lease, or nil.
func (c *Crew) Participant(l Lease) *Participant { return c.byLease[l] }

// Moved returns the bytes that the tasks have downloaded.
func (c *Crew) Moved() int64 { return c.moved }

// Count leaves out draining workers, so that their successors are found in
// time. Nobody can take over from an auxiliary one until it has gone.
func (c *Crew) Count(role sdk.Role) (n int) {
	for _, m := range c.participants {
		if m.Role == role && (!m.Draining() || role.Auxiliary()) {
			n++
		}
	}
	return n
}

// Standings returns what the job has against workers in a role, by peer id.
// The caller may change it.
func (c *Crew) Standings(role sdk.Role) map[string]auction.Standing {
	if c.standings[role] == nil {
		c.standings[role] = map[string]auction.Standing{}
	}
	return c.standings[role]
}

// Demote lowers the standing of m's worker, unless it is lower already.
func (c *Crew) Demote(m *Participant, to auction.Standing) {
	c.Standings(m.Role)[m.Worker] = max(c.Standings(m.Role)[m.Worker], to)
}

// hire takes on a worker whose acceptance was sent at the given time.
func (c *Crew) hire(h Held, sent time.Time, found control.Status) {
	c.hired++
	m := &Participant{Held: h, ID: fmt.Sprint(c.hired), Since: sent, Found: found, crew: c}
	if open := c.crashes[m.Role]; len(open) > 0 {
		m.Crashes, c.crashes[m.Role] = open[0], open[1:]
	}
	c.participants, c.byLease[m.Lease], m.hold = append(c.participants, m), m, lease.NewHold(sent)
	c.effects.Hired = append(c.effects.Hired, m)
	c.renewWhenDue(m)
	c.work.Join(m)
	c.Observe(m, found)
}

// Observe takes in a status, which may be stale or repeated.
func (c *Crew) Observe(m *Participant, status control.Status) {
	if status.Unknown {
		c.Lose(m, "it has restarted, or let the lease expire")
	} else if status.Gone {
		c.Lose(m, cmp.Or(printable.Brief(status.Evicted), "it has shut down"))
	}
	if m.Gone() {
		return
	}
	fresh := m.Task != nil && status.Task == m.Task.ID && status.Number > m.Status.Number && m.Status.Phase != control.Exited
	if fresh {
		if m.Status.Number == 0 && m.order != nil {
			c.Instruct(m, m.compose) // orders that overtook the task's start were dropped
		}
		if status.Waited > 0 && m.Status.Waited == 0 {
			c.Note("%s %s waits for the task that it has displaced to leave", m.Role, m.Worker)
		}
		c.moved += max(status.Moved-max(m.Status.Moved, m.Found.Moved), 0)
		m.Status = status
	}
	if status.Draining && m.become(draining) {
		fresh = true
		if status.Evicted != "" {
			c.Note("%s %s is leaving: %s", m.Role, m.Worker, printable.Brief(status.Evicted))
		} else {
			c.Note("%s %s is leaving", m.Role, m.Worker)
		}
	}
	if fresh {
		c.work.Update(m)
	}
}

// Dismiss ends a participant's part in the job.
func (c *Crew) Dismiss(m *Participant) {
	if m.become(dismissed) {
		c.participants = slices.DeleteFunc(slices.Clone(c.participants), func(other *Participant) bool { return other == m })
		delete(c.byLease, m.Lease)
		c.effects.Released = append(c.effects.Released, m)
		c.work.Leave(m)
		c.reassess()
	}
}

// Lose dismisses a worker that has vanished, which is nobody's fault.
func (c *Crew) Lose(m *Participant, why string) {
	if !m.Gone() {
		c.Note("lost %s %s: %s", m.Role, m.Worker, why)
		c.Dismiss(m)
	}
}
