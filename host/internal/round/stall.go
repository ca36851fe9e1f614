package round

import (
	"fmt"
	"slices"
	"time"
)

// evictStalled replaces members that hang while their hosts keep renewing.
func (r *Run) evictStalled(now time.Time) {
	for _, t := range slices.Clone(r.trainers) {
		limit, evaluating := r.cfg.Stall, r.evaluation != nil && r.evaluation.trainer == t
		if !t.acknowledged && t.misses > 0 && t.rate > 0 && !evaluating {
			// It was already late, and has not even finished the batch in hand.
			limit = min(limit, max(30*r.cfg.Grace, 10*r.batchTime(t)))
		}
		loading := r.checkpoint != nil && !t.active && !t.excused && (!t.acknowledged || t.version < r.version)
		working := slices.ContainsFunc(t.parts, func(p *part) bool { return p.turn.live && p.sent == nil })
		r.watch(&t.member, !t.built || t == r.seeder && r.checkpoint == nil || evaluating || loading || working, limit, now)
	}
	for _, a := range r.aggregators {
		if a == nil {
			continue
		}
		limit := r.cfg.Stall
		if a.proven && a.version >= 0 {
			// Its work is the same in every round, unlike a trainer's script.
			limit = min(limit, max(time.Minute, 30*r.cfg.Grace, 20*a.slowest))
		}
		r.watch(&a.member, r.awaits(a), limit, now)
	}
}

func (r *Run) watch(m *member, awaited bool, limit time.Duration, now time.Time) {
	if !awaited || r.finished {
		m.movedAt = now
	} else if now.Sub(m.movedAt) > limit {
		key := "train.stall"
		if limit < r.cfg.Stall {
			key = "train.grace"
		}
		r.evict(m, fmt.Sprintf("it made no progress for %v; if it is only slow, raise %s", limit.Round(time.Second), key))
	}
}

// awaits reports whether the run is waiting for an aggregator.
func (r *Run) awaits(a *aggregator) bool {
	if r.checkpoint == nil {
		return false
	}
	if _, stepped := a.updates[r.version]; a.version < r.closed || len(r.stepped) > 0 && !stepped || r.saving != nil && a.saved == nil {
		return true
	}
	return len(r.turns) > 0 && slices.ContainsFunc(r.turns[0].parts, func(p *part) bool {
		return p.delta != "" && p.norms[a.stripe] < 0
	})
}
