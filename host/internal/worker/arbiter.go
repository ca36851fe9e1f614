package worker

import (
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/sdk"
)

// This file keeps the facts that an arbiter is told, and carries out its evictions.

const reviewEvery = 5 * time.Second

// facts needs w.mu.
func (w *Worker) facts() sdk.Worker {
	lent := new(sdk.Lent)
	for _, l := range w.table.Leases() {
		if s := w.slots[l.ID]; s != nil && l.Running() {
			lent.Leases = append(lent.Leases, sdk.Lease{
				ID: string(l.ID), Scheduler: l.User(), SchedulerName: w.Network.Profile(control.PeerID(l.User())).Trusted(), Job: l.Name,
				Role: l.Terms[0].Role, Resources: l.Held(), Price: l.Terms[0].Price, Started: s.started, Draining: l.State == lease.Draining,
			})
		}
	}
	w.noteRunning()
	lent.Use = w.usage.Use(w.Now())
	return sdk.Worker{Total: w.table.Total(), Free: w.table.Free(), Price: w.Price, Now: w.Now(), Lent: lent, OwnLoad: w.load.cores, Quiet: w.load.quiet()}
}

// review lets the arbiter reconsider the running leases from time to time.
func (w *Worker) review() {
	for {
		seconds := w.OwnersCPU()
		w.mu.Lock()
		w.load.sample(seconds, time.Now())
		var machine sdk.Worker
		if len(w.slots) > 0 {
			machine = w.facts()
		}
		w.mu.Unlock()
		w.evict(machine, nil)
		if !wait.Sleep(w.ctx, reviewEvery) {
			return
		}
	}
}

// evict ends the leases that the arbiter wants gone. It returns all its
// evictions, for the sake of those that wait for an offer to be accepted.
func (w *Worker) evict(machine sdk.Worker, waiting []sdk.Request) []sdk.Eviction {
	if machine.Lent == nil || len(machine.Lent.Leases) == 0 {
		return nil
	}
	// An arbiter that fails ends nothing, and `plugin list` shows its error.
	evictions, _ := w.Plugins.Evict(w.ctx, machine, waiting)
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, e := range evictions {
		if e.Request == "" {
			w.table.Evict(lease.Eviction{Lease: lease.ID(e.Lease), Reason: e.Reason}, time.Now())
		}
	}
	w.announceEvictions()
	return evictions
}

// announceEvictions tells schedulers of the leases that have begun to drain. The caller holds w.mu.
func (w *Worker) announceEvictions() {
	for id, s := range w.slots {
		if reason := w.table.Lease(id).Reason; reason != s.evicted {
			s.evicted = reason
			w.Logger.Info("ending a lease", "job", s.lease.Name, "lease", id, "why", reason)
			control.Report.Notify(w.Calls, s.scheduler(), w.status(s))
		}
	}
	w.rearm.Ring()
}
