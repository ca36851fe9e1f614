package round

import (
	"fmt"
	"slices"
	"time"
)

// Replacing a participant costs far more than going on without it for a round, so
// these limits are well past those for being late.
const (
	stallGraces   = 30 // a minute, at the default grace
	slowestFactor = 20 // an aggregator's machine may also train, and be that much slower for it
	// A script may stop for a while between batches, to save or to score. Before its
	// first batch it may compile the model, and after its last it writes it out.
	quietLimit, preparingLimit = 3 * time.Minute, 10 * time.Minute
)

// Fetched says that a participant's downloads have moved, which is progress.
func (r *Run) Fetched(id string, now time.Time) {
	// Downloads go on behind a script that hangs, until it is late.
	if m := r.participant(id); m != nil && m.phase != resetting {
		m.fetchedAt = now
	}
}

// ResetStalls says that nobody is to blame for standing still until now, as when
// there is no data node, or the scheduler has been asleep.
func (r *Run) ResetStalls(aggregatorsToo bool, now time.Time) {
	for _, t := range r.trainers {
		t.movedAt = now
	}
	for _, a := range r.aggregators {
		if a != nil && aggregatorsToo {
			a.movedAt = now
		}
	}
}

// evictStalled replaces participants that hang while their hosts keep renewing.
func (r *Run) evictStalled(now time.Time) {
	for _, t := range slices.Clone(r.trainers) {
		limit, key, evaluating := r.cfg.Stall, "train.stall", r.scorer.evaluation.awaits(t)
		training := slices.ContainsFunc(t.parts, func(p *part) bool { return p.turn.live && p.sent == nil })
		if r.cfg.Auto.Stall && t.modern() && t.phase != loading {
			if limit = preparingLimit; t.rate > 0 && !evaluating {
				limit = max(quietLimit, hungFactor*(r.batchTime(t)+t.download))
			}
			limit = min(limit, r.cfg.Stall)
		}
		if t.phase < loading && t.misses > 0 && t.rate > 0 && !evaluating {
			// It was already late, and has not even finished the batch in hand.
			if late := max(stallGraces*r.cfg.Grace, hungFactor*r.batchTime(t)); late < limit {
				limit, key = late, "train.grace"
			}
		}
		r.watch(&t.participant, evaluating || training || r.awaitsIdle(t), limit, key, now)
	}
	for _, a := range r.aggregators {
		if a == nil {
			continue
		}
		limit, key := r.cfg.Stall, "train.stall"
		// Its work is the same in every round, unlike a trainer's script.
		if usual := max(time.Minute, stallGraces*r.cfg.Grace, slowestFactor*a.slowest); a.proven && a.phase == working && usual < limit {
			limit, key = usual, "train.grace"
		}
		r.watch(&a.participant, r.awaits(a), limit, key, now)
	}
}

func (r *Run) watch(m *participant, awaited bool, limit time.Duration, key string, now time.Time) {
	if !awaited || r.finished {
		m.movedAt = now
	} else if now.Sub(latest(m.movedAt, m.fetchedAt)) > limit {
		r.evict(m, fmt.Sprintf("it made no progress for %v; if it is only slow, raise %s", limit.Round(time.Second), key), now)
	}
}

// awaitsIdle reports whether a trainer has something to do other than its turns.
func (r *Run) awaitsIdle(t *trainer) bool {
	switch {
	case t.phase == excused:
		return false
	case t.phase == building || t.base == nil && r.archive.seeds(t):
		return true
	case r.archive.checkpoint == nil || r.frozen():
		return r.frozen() && t.phase == resetting
	}
	behind := t.phase == loading && t.version < r.schedule.version && t.needs() >= r.archive.floor
	return behind || t.phase == resetting || r.archive.cut.asked && t.modern() && t.cut == nil && t.version == r.schedule.version
}

// awaits reports whether the run is waiting for an aggregator.
func (r *Run) awaits(a *aggregator) bool {
	if r.archive.checkpoint == nil || r.frozen() {
		return false
	} else if a.version < 0 {
		return !a.heard || a.start != nil
	}
	if _, stepped := a.updates[r.schedule.version]; a.version < r.schedule.closed || len(r.schedule.stepped) > 0 && !stepped || r.archive.saving != nil && a.saved == nil {
		return true
	}
	return len(r.schedule.open) > 0 && slices.ContainsFunc(r.schedule.open[0].parts, func(p *part) bool {
		return p.delta != "" && p.norms[a.stripe] < 0
	})
}
