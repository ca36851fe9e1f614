package worker

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/worker/usage"
)

const (
	usageFile = "usage.jsonl"
	// saveUsageEvery is how much of a lease's time a killed host may forget.
	saveUsageEvery = time.Minute
)

// note brings a lease's entry up to date. The caller holds w.mu.
func (w *Worker) note(s *slot, endedBecause string) {
	l, terms := s.lease, s.lease.Terms[0]
	e := usage.Entry{
		Lease: string(l.ID), Scheduler: l.User(), SchedulerName: w.Network.Profile(control.PeerID(l.User())).Shown(),
		Job: l.Job, Name: l.Name, Role: terms.Role, Executor: terms.Executor, Resources: terms.Resources, Price: terms.Price,
		Started: s.started, Seconds: time.Since(l.Started).Seconds(), EndedBecause: endedBecause,
	}
	if l.Submitter != "" {
		e.Via = l.Holder.Peer
	}
	w.usage.Note(e)
}

func (w *Worker) noteRunning() {
	for _, s := range w.slots {
		w.note(s, "")
	}
}

// keepUsage saves the record when a lease begins or ends, and now and then in between.
func (w *Worker) keepUsage() {
	for {
		select {
		case <-w.used:
		case <-time.After(saveUsageEvery):
		case <-w.ctx.Done():
			return
		}
		w.saveUsage()
	}
}

func (w *Worker) saveUsage() {
	w.mu.Lock()
	w.noteRunning()
	w.mu.Unlock()
	if err := w.usage.Save(); err != nil {
		w.Logger.Warn("cannot record this machine's usage", "error", err)
	}
}

// Usage returns the leases that had not ended by a time, oldest first.
func (w *Worker) Usage(since time.Time) []usage.Entry {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.noteRunning()
	return slices.DeleteFunc(w.usage.Entries(), func(e usage.Entry) bool {
		return e.EndedBecause != "" && e.After(since) == 0 && e.Started.Before(since)
	})
}
