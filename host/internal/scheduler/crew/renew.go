package crew

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
)

// lapsedPatience gives a renewal a real try even if the lease has lapsed, as it
// has when the scheduler wakes from a suspension.
const lapsedPatience = lease.Period / 3

// A Renewal is a call to a worker. Done takes its answer, or an error once
// Patience has run out.
type Renewal struct {
	control.Renewal
	Worker   string
	Patience time.Duration
	Done     func(control.Status, error)
}

// An Order is news for a worker's task.
type Order struct {
	control.Ordered
	Worker string
}

// holding is what keeps a participant's lease alive and its task informed.
type holding struct {
	hold     lease.Hold
	renewing bool // a renewal awaits its answer
	outdated bool // and does not name the newest task

	order    *control.Numbered
	compose  func() any // returns the order as it should be now
	ordering bool       // a timer will send it
	orderAt  time.Time  // the soonest that the next may go
}

// Assign replaces whatever runs on m's lease. If m has just been taken back, and
// is at work on the same input, its task goes on instead.
func (c *Crew) Assign(m *Participant, task control.Task) {
	task.ID = m.Found.Task + 1
	if m.Task != nil {
		task.ID, m.Found = m.Task.ID+1, control.Status{}
	} else if m.Found.Task > 0 && m.Found.Input == cmp.Or(task.Input, &control.File{}).Path {
		task.ID = m.Found.Task
	} else {
		m.Found = control.Status{}
	}
	m.Task, m.order, m.Status, m.Logged = &task, nil, control.Status{}, 0
	c.After(0, func() { c.renew(m) })
}

// Continue is Assign for a task that follows orders. One that was found without
// any is replaced, since there is no telling what it has done.
func (c *Crew) Continue(m *Participant, task control.Task) {
	if m.Found.Order == 0 || m.Found.Phase == control.Exited {
		m.Task = &control.Task{ID: m.Found.Task}
	}
	c.Assign(m, task)
}

// Instruct sends m's task what compose returns, as JSON, once the last order's
// pause is over. Calls until then make one order between them.
func (c *Crew) Instruct(m *Participant, compose func() any) {
	if m.compose = compose; m.ordering {
		return
	}
	m.ordering = true
	c.After(max(m.orderAt.Sub(c.now), 0), func() {
		if m.ordering = false; m.Gone() {
			return
		}
		next := control.Numbered{Number: 1}
		if m.Found.Order > 0 {
			next.Number = m.Found.Order + 1<<20 // past any that is still on its way
		}
		if m.order != nil {
			next.Number = m.order.Number + 1
		}
		next.Order, _ = json.Marshal(m.compose()) // a kind lets in no NaN
		m.order, m.orderAt = &next, c.now.Add(control.Pause(len(next.Order)))
		c.effects.Orders = append(c.effects.Orders, Order{control.Ordered{Ref: m.Ref, Task: m.Task.ID, Numbered: next}, m.Worker})
	})
}

func (c *Crew) renewWhenDue(m *Participant) {
	c.After(m.hold.Due().Sub(c.now), func() {
		if !m.renewing && !c.now.Before(m.hold.Due()) {
			c.renew(m)
		}
	})
}

// renew keeps at most one renewal under way for each participant.
func (c *Crew) renew(m *Participant) {
	if m.outdated = m.renewing; m.renewing || m.Gone() {
		return
	}
	sent := c.now
	m.renewing = true
	patience := m.hold.Patience(sent)
	if patience <= 0 {
		patience = lapsedPatience
	}
	message := control.Renewal{Ref: m.Ref, Role: m.Role, Task: m.Task, Order: m.order, Patience: c.cfg.Patience, Current: c.cfg.Incarnation}
	c.effects.Renewals = append(c.effects.Renewals, Renewal{message, m.Worker, patience, func(status control.Status, err error) {
		switch m.renewing = false; {
		case err == nil:
			m.hold.Renewed(sent)
			c.Observe(m, status)
		case m.hold.Lost(c.now):
			if !m.Gone() && c.cfg.Patience > 0 {
				m.Absent = true
				c.await(m.Held, c.cfg.Patience, false)
			}
			c.Lose(m, fmt.Sprintf("it has not answered for %v", lease.Period))
		default:
			m.hold.Failed(c.now)
		}
		if c.renewWhenDue(m); m.outdated {
			c.renew(m)
		}
	}})
}
