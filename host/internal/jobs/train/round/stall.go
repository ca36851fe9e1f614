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

// A watchdog knows whom the run is waiting for, and how long each may take.
type watchdog struct {
	*roster
	schedule *schedule
	archive  *archive
	scorer   *scorer
	turnover *turnover
}

// evictStalled replaces participants that hang while their hosts keep renewing.
func (w *watchdog) evictStalled(now time.Time) {
	for _, t := range slices.Clone(w.trainers) {
		limit, key, evaluating := w.cfg.Stall, "train.stall", w.scorer.evaluation.awaits(t)
		training := slices.ContainsFunc(t.parts, func(p *part) bool { return p.turn.live && p.sent == nil })
		if w.cfg.Auto.Stall && t.modern() && t.phase != loading {
			if limit = preparingLimit; t.rate > 0 && !evaluating {
				limit = max(quietLimit, hungFactor*(w.batchTime(t)+t.download))
			}
			limit = min(limit, w.cfg.Stall)
		}
		if t.phase < loading && t.misses > 0 && t.rate > 0 && !evaluating {
			// It was already late, and has not even finished the batch in hand.
			if late := max(stallGraces*w.cfg.Grace, hungFactor*w.batchTime(t)); late < limit {
				limit, key = late, "train.grace"
			}
		}
		w.watch(&t.participant, evaluating || training || w.awaitsIdle(t), limit, key, now)
	}
	for _, a := range w.aggregators {
		if a == nil {
			continue
		}
		limit, key := w.cfg.Stall, "train.stall"
		// Its work is the same in every round, unlike a trainer's script.
		if usual := max(time.Minute, stallGraces*w.cfg.Grace, slowestFactor*a.slowest); a.proven && a.phase == working && usual < limit {
			limit, key = usual, "train.grace"
		}
		w.watch(&a.participant, w.awaits(a), limit, key, now)
	}
}

func (w *watchdog) watch(m *participant, awaited bool, limit time.Duration, key string, now time.Time) {
	if !awaited || w.finished {
		m.movedAt = now
	} else if now.Sub(latest(m.movedAt, m.fetchedAt)) > limit {
		w.turnover.evict(m, fmt.Sprintf("it made no progress for %v; if it is only slow, raise %s", limit.Round(time.Second), key), now)
	}
}

// awaitsIdle reports whether a trainer has something to do other than its turns.
func (w *watchdog) awaitsIdle(t *trainer) bool {
	switch {
	case t.phase == excused:
		return false
	case t.phase == building || t.base == nil && w.archive.seeds(t):
		return true
	case w.archive.checkpoint == nil || w.frozen():
		return w.frozen() && t.phase == resetting
	}
	behind := t.phase == loading && t.version < w.schedule.version && t.needs() >= w.archive.floor
	return behind || t.phase == resetting || w.archive.cut.asked && t.modern() && t.cut == nil && t.version == w.schedule.version
}

// awaits reports whether the run is waiting for an aggregator.
func (w *watchdog) awaits(a *aggregator) bool {
	if w.archive.checkpoint == nil || w.frozen() {
		return false
	} else if a.version < 0 {
		return !a.heard || a.start != nil
	}
	if _, stepped := a.updates[w.schedule.version]; a.version < w.schedule.closed || len(w.schedule.stepped) > 0 && !stepped || w.archive.saving != nil && a.saved == nil {
		return true
	}
	return len(w.schedule.open) > 0 && slices.ContainsFunc(w.schedule.open[0].parts, func(p *part) bool {
		return p.delta != "" && p.norms[a.stripe] < 0
	})
}
