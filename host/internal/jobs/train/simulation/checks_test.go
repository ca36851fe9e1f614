package simulation

import (
	"cmp"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// The checks keep their own books, and take no sum from the code under test.

const timerSlack = 200 * time.Millisecond

// A record is what an onlooker knows of a job, across its restarts.
type record struct {
	digests map[versionKey]uint64
	replies map[string]int // by request
	why     string         // it was last not placed
	losses  int            // of participants
	// blameless is the true time from which only hung tasks may be taken for stalled.
	blameless time.Duration
}

type versionKey struct{ generation, version int }

// checkBookings holds both the worker's promises and its processes to its size.
func (w *worker) checkBookings() {
	var promised, running float64
	for _, l := range w.table.Leases() {
		var most float64
		for _, terms := range l.Terms {
			most = max(most, terms.Resources.CPU)
		}
		if l.State != lease.Orphaned && !w.table.Displaced(l.ID) {
			promised += most
		}
	}
	for _, s := range w.slots {
		if s.task != nil && s.task.running {
			running += s.Terms[0].Resources.CPU
		}
	}
	if max(promised, running) > w.capacity.CPU {
		w.violate("overbooked: %s has %g cores, has promised %g and runs tasks on %g", w.name, w.capacity.CPU, promised, running)
	}
}

// checkRenewal starts the watch on a lease that has just been renewed.
func (w *worker) checkRenewal(s *slot, patience time.Duration) {
	if silence := time.Duration(float64(w.elapsed-s.renewed) * w.speed); silence > lease.Period+s.patience+time.Millisecond {
		w.violate("outlived: %s revived a lease after %v", w.name, silence)
	}
	renewed := w.elapsed
	s.renewed, s.patience = renewed, patience
	w.timer(lease.Period+patience+timerSlack+stoppingTime+time.Millisecond, func() {
		if s.renewed == renewed && s.task != nil && s.task.running {
			w.violate("outlived: a task on %s still runs %v after its last renewal", w.name, w.elapsed-renewed)
		}
	})
}

// checkWeights compares a task's weights with everyone else's.
func (t *task) checkWeights(w *weights) {
	digests, key := t.slot.job.digests, versionKey{t.generation, t.version}
	if agreed, ok := digests[key]; ok && agreed != w.digest || w.version != t.version || w.spoilt {
		t.violate("disagreed: %s holds %x of version %d as %+v, and others %x; spoilt: %t", t.name, w.digest, w.version, key, agreed, w.spoilt)
	}
	digests[key] = w.digest
}

func (a *aggregator) checkAccepted(d delta, accepted bridge.Accepted) {
	var samples int64
	for _, p := range d.passes {
		samples += p.samples()
	}
	if d.spoilt || d.turn != a.version || [2]int{d.stripe, d.stripes} != a.place || samples != accepted.Samples {
		a.violate("miscounted: turn %d takes %+v of stripe %d, which is of turn %d and stripe %d, has %d samples, and is spoilt: %t",
			a.version, accepted, a.place[0], d.turn, d.stripe, samples, d.spoilt)
	}
}

// counted returns how many rows have gone into every fragment of a stripe. Those
// of a trainer that was lost between fragments have not, and are trained again.
func (j *job) counted(w *weights) int64 {
	fragments, reached := j.cfg.Training.Fragments, map[int]uint{}
	var all pass
	for ; w.version > 0; w = w.before {
		fragment := uint(1) << ((w.version - 1) % fragments)
		for _, p := range w.passes {
			if reached[p.id]&fragment != 0 {
				j.violate("miscounted: the same work went into one fragment twice, by version %d", w.version)
			}
			if reached[p.id] |= fragment; reached[p.id] == 1<<fragments-1 {
				all.rows = append(all.rows, p.rows...)
			}
		}
	}
	slices.SortFunc(all.rows, func(a, b ledger.Range) int { return cmp.Or(a.Epoch-b.Epoch, a.Slice-b.Slice, int(a.Start-b.Start)) })
	var last ledger.Range
	for _, r := range all.rows {
		if r.Epoch == last.Epoch && r.Slice == last.Slice && r.Start < last.End {
			j.violate("miscounted: %+v and %+v are both counted", last, r)
		}
		if last = r; r.Epoch < 0 || r.Epoch >= j.cfg.Epochs || r.Start < 0 || r.End > j.cfg.Slices[r.Slice].Rows {
			j.violate("miscounted: %+v is not part of the run", r)
		}
	}
	return all.samples()
}

func (j *job) checkCount(what string, stripes []*weights, tally round.Tally) (claimed int64) {
	for _, samples := range tally.Samples {
		claimed += samples
	}
	for _, w := range stripes {
		if rows := j.counted(w); rows != claimed {
			j.violate("miscounted: %s holds %d rows, and its tally says %d", what, rows, claimed)
		}
	}
	return claimed
}

func (j *job) checkCheckpoint(c *round.Checkpoint) {
	var stripes []*weights
	for _, s := range c.Stripes {
		stripes = append(stripes, j.files[s.Weights.Digest].(*weights))
	}
	j.checkCount("the checkpoint", stripes, c.Tally)
}

func (j *job) checkModel() {
	var total int64
	for _, s := range j.cfg.Slices {
		total += s.Rows * int64(j.cfg.Epochs)
	}
	if rows := j.checkCount("the model", []*weights{j.model}, j.run.Progress().Tally); rows != total {
		j.violate("miscounted: the model holds %d of %d rows", rows, total)
	}
}

// checkStall keeps evictions from covering up a deadlock: once faults have
// stopped, a run may wait out train.stall only while some task hangs.
func (j *job) checkStall(m *crew.Participant) {
	for _, w := range j.workers {
		for _, s := range w.slots {
			if s.task != nil && s.task.hung {
				j.blameless = max(j.blameless, j.elapsed+j.cfg.Stall)
			}
		}
	}
	if j.elapsed > j.blameless {
		j.violate("stuck: the run waited out train.stall for %s %s, which is sound", m.Role, m.Worker)
	}
}
