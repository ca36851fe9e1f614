package crew

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk"
)

// A failure is the worker's if others do the same work without it, and that of the
// surroundings if what the task needed was away. Either sets the worker aside for
// a while. Any other is the job's, and counts against its retries.

const (
	// A worker is set aside for firstBackoff, which a passing fault outlasts
	// seldom, and then for twice as long each time.
	firstBackoff, maxBackoff = 2 * time.Second, 10 * time.Minute
	// An outage ends by itself, so it is looked at more often.
	maxOutageBackoff = 30 * time.Second
	// suspicion is how long a job waits for a busy worker, rather than spend a retry
	// where it has only ever failed. A broken worker is always free, and would
	// otherwise fail every job of a queue.
	suspicion = 10 * time.Minute
)

// A record is what a job knows of one worker in one role.
type record struct {
	worked, completed bool // it has done some of the job's work; a whole task of it
	failures, outages int
	failedAt          time.Time
	aside             string // why it is; completes "the worker ..."
	asideUntil        time.Time
}

func (c *Crew) record(m *Participant) *record {
	if c.records[m.Role] == nil {
		c.records[m.Role] = map[string]*record{}
	}
	if c.records[m.Role][m.Worker] == nil {
		c.records[m.Role][m.Worker] = &record{}
	}
	return c.records[m.Role][m.Worker]
}

// Working says that m's task is seen to do the job's work.
func (c *Crew) Working(m *Participant) {
	m.proven, c.record(m).worked, c.record(m).outages = true, true, 0
}

// Completed says that m's task has succeeded.
func (c *Crew) Completed(m *Participant) {
	c.Working(m)
	c.record(m).completed = true
}

// witnesses counts the other workers with which the job's work has not gone wrong.
func (c *Crew) witnesses(m *Participant) int {
	well := map[string]bool{}
	for worker, r := range c.records[m.Role] {
		if r.completed {
			well[worker] = true
		}
	}
	for _, other := range c.participants {
		if other.Role == m.Role && (other.proven || c.record(other).failures == 0) {
			well[other.Worker] = true
		}
	}
	delete(well, m.Worker)
	return len(well)
}

// Crash dismisses a participant whose task has failed. If that is the job's fault
// its successor inherits the count, so a task that keeps failing fails the job.
func (c *Crew) Crash(m *Participant, cause string, standing auction.Standing) {
	if m.Gone() {
		return
	} else if m.Status.Phase == control.Exited && m.Status.Blameless {
		c.sitOut(m, cause)
	} else if !c.Blame(string(m.Role), m, &m.Crashes, cause) {
		return
	}
	c.crashes[m.Role] = append(c.crashes[m.Role], m.Crashes)
	c.Demote(m, standing)
	c.Dismiss(m)
}

// Blame takes in that something has failed on m. Unless that is its worker's fault
// it counts, and the job may fail. Blame reports whether the job goes on.
func (c *Crew) Blame(what string, m *Participant, count *int, cause string) bool {
	r, witnesses := c.record(m), c.witnesses(m)
	r.failures, r.failedAt = r.failures+1, c.now
	c.effects.Failed = append(c.effects.Failed, m.Worker)
	last := *count >= c.cfg.Retries
	spared := witnesses >= max(c.cfg.Min, 1) && !m.Role.Auxiliary()
	// One that has worked may have met a fault of the job that the others have yet to.
	its := c.cfg.Retries > 0 && (witnesses > 0 && !r.worked || last && spared && !r.completed)
	switch {
	case m.Status.Hopeless || last && !its && *count == 0:
		c.End(fmt.Sprintf("%s failed on %s: %.10000s", what, m.Worker, cause))
		return false
	case last && !its:
		c.End(fmt.Sprintf("%s failed %d times, last on %s: %.10000s", what, *count+1, m.Worker, cause))
		return false
	case what == string(m.Role):
		c.Note("%s %s failed, and will be replaced: %.2000s", what, m.Worker, cause)
	default:
		c.Note("%s failed on %s, and will be tried again: %.2000s", what, m.Worker, cause)
	}
	if its {
		pause := backoff(r.failures, maxBackoff)
		c.Note("%s is set aside for %v, because it fails where others do not", m.Worker, pause)
		c.setAside(r, pause, "is set aside after a failure: "+Gist(cause))
		return true
	}
	if *count++; witnesses == 0 {
		for _, other := range c.records[m.Role] {
			other.asideUntil = time.Time{} // nobody does any better
		}
	}
	return true
}

// sitOut follows a failure that was nobody's.
func (c *Crew) sitOut(m *Participant, cause string) {
	r := c.record(m)
	r.outages++
	pause := backoff(r.outages, maxOutageBackoff)
	c.Note("%s %s could not reach what it needs, and may try again in %v: %.2000s", m.Role, m.Worker, pause, cause)
	c.setAside(r, pause, "is waiting for the network: "+Gist(cause))
}

func (c *Crew) setAside(r *record, pause time.Duration, why string) {
	r.aside, r.asideUntil = why, c.now.Add(pause)
	c.After(pause, c.vacate)
}

func backoff(times int, limit time.Duration) time.Duration {
	return min(firstBackoff<<min(times-1, 16), limit)
}

// Gist is the last line of a task's error, where most programs give the cause. Its
// executor's own, which only repeats the exit status, is passed over.
func Gist(cause string) string {
	lines := strings.Split(strings.TrimSpace(cause), "\n")
	if len(lines) > 1 && strings.Contains(lines[len(lines)-1], ": exit status ") {
		lines = lines[:len(lines)-1]
	}
	return printable.Brief(fmt.Sprintf("%.200s", strings.TrimSpace(lines[len(lines)-1])))
}

// distrust adds what the job has against workers to a need.
func (c *Crew) distrust(need *auction.Need) {
	need.Barred = map[string]string{}
	for worker, r := range c.records[need.Role] {
		if c.now.Before(r.asideUntil) {
			need.Barred[worker] = r.aside
		} else if r.failures > 0 && !r.worked && c.now.Sub(r.failedAt) < suspicion {
			need.Suspects = append(need.Suspects, worker)
		}
	}
	slices.Sort(need.Suspects)
	for _, m := range c.participants {
		need.Own = append(need.Own, m.Worker)
	}
}

// SetAside reports whether m's worker is.
func (c *Crew) SetAside(m *Participant) bool { return c.now.Before(c.record(m).asideUntil) }

type records map[sdk.Role]map[string]*record
