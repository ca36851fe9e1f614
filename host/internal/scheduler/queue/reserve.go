package queue

import (
	"slices"
	"time"
)

// Nobody knows how long a job will take. So a large job lets smaller ones pass for
// as long as it could not have started anyway. Once only those that have passed
// it are in its way, its workers are reserved, and it waits for no more of them.

// stopping is as long as a worker may stay busy with a task that has been released.
const stopping = 10 * time.Second

// A holding is a lease of one of the scheduler's jobs.
type holding struct {
	Job
	worker   string
	since    moment
	released time.Time
}

// Hired says that a job has taken a lease on a worker.
func (q *Queue) Hired(job Job, worker string) {
	q.holdings = append(q.holdings, holding{Job: job, worker: worker, since: q.tick()})
}

// Released says that it has let one go.
func (q *Queue) Released(job Job, worker string, now time.Time) {
	i := slices.IndexFunc(q.holdings, func(h holding) bool { return h.ID == job.ID && h.worker == worker && h.released.IsZero() })
	if i < 0 {
		return
	}
	q.holdings[i].released = now
	for _, e := range q.entries {
		if !q.holdings[i].passed(e) {
			delete(e.hindered, worker)
		}
	}
}

func (h holding) passed(e *entry) bool { return h.since > e.since && compare(h.Job, e.Job) > 0 }

// noteHindrances finds the workers that are too busy for e without any job that
// has passed it. Small jobs may go on filling the gaps on those.
func (q *Queue) noteHindrances(e *entry) {
	earlier, unclear := map[string]bool{}, map[string]bool{}
	for _, h := range q.holdings {
		if h.passed(e) || !h.released.IsZero() {
			unclear[h.worker] = true
		} else {
			earlier[h.worker] = true
		}
	}
	for _, p := range e.last.Prospects {
		for _, worker := range p.Busy {
			if earlier[worker] && !unclear[worker] && !e.stale {
				e.hindered[worker] = true
			}
		}
	}
}

// reserved returns the workers that e must leave to the jobs ahead of it.
func (q *Queue) reserved(ahead []*entry, e *entry, now time.Time) (workers []string) {
	q.holdings = slices.DeleteFunc(q.holdings, func(h holding) bool { return !h.released.IsZero() && now.Sub(h.released) > stopping })
	if e.urgent {
		return nil // or each could wait for the other's workers
	}
	for _, large := range ahead {
		passed, kept := map[string]bool{}, map[string]bool{}
		for _, h := range q.holdings {
			if h.Endless && h.released.IsZero() {
				kept[h.worker] = true
			} else if h.passed(large) && !large.hindered[h.worker] {
				passed[h.worker] = true
			}
		}
		// An endless job would never give the workers back, so it may not pass at all.
		if large.awaitsOnly(func(worker string) bool { return passed[worker] || e.Endless && !kept[worker] }) {
			workers = append(workers, large.workers()...)
		}
	}
	return workers
}

// awaitsOnly reports whether e would start if some of the busy workers were free.
func (e *entry) awaitsOnly(some func(worker string) bool) bool {
	awaits := false
	for _, p := range e.last.Prospects {
		coming := len(slices.DeleteFunc(slices.Clone(p.Busy), func(worker string) bool { return !some(worker) }))
		if len(p.Free)+coming < p.Min {
			return false
		}
		awaits = awaits || coming > 0 && p.Min > 0
	}
	return awaits && len(e.workers()) != e.unfit
}

// workers returns all that e may be able to use.
func (e *entry) workers() (workers []string) {
	for _, p := range e.last.Prospects {
		workers = slices.Concat(workers, p.Free, p.Busy)
	}
	slices.Sort(workers)
	return slices.Compact(workers)
}
