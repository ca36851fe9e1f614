package round

import (
	"fmt"
	"slices"
	"time"
)

// maxStrikes is how many refusals in a row get a trainer replaced.
const maxStrikes = 3

// A turnover brings participants into the work, and takes them out of the run.
type turnover struct {
	*roster
	schedule *schedule
	archive  *archive
	scorer   *scorer
	recovery *recovery
}

// attend moves a trainer that has no work towards having some.
func (o *turnover) attend(t *trainer, now time.Time) {
	switch {
	case t.draining:
		if t.phase != excused && !t.owes(o.schedule.closed, o.cfg.Training.Fragments) && o.scorer.resultFrom != t &&
			(t != o.archive.seeder || o.archive.committing == nil || o.archive.stored) {
			o.schedule.retire(t)
			o.become(&t.participant, excused)
		}
	case t.phase == working || t.phase == building || o.archive.checkpoint == nil || o.frozen():
	case t.modern() && t.base == nil && o.archive.seeds(t): // loading would overwrite them
	case t.needs() < o.archive.floor:
		if start := o.archive.usableSnapshot(t); start != nil {
			t.start, t.given = start, start
			o.reorder(&t.participant)
		} else if t.phase == loading && (t.modern() || o.archive.stored) {
			o.archive.wanted = true
		}
	case o.scorer.evaluation.occupies(t): // every turn would wait for it again
	case t.start == nil && t.phase == loading && t.version >= o.schedule.version-o.cfg.Overlap && (o.active == 0 || !now.Before(t.suspendedUntil)):
		o.schedule.admit(t, now)
	}
}

func (o *turnover) attendAll(now time.Time) {
	for _, t := range o.trainers {
		o.attend(t, now)
	}
}

// excuseAggregators lets draining aggregators go once that loses nothing.
func (o *turnover) excuseAggregators() {
	if !o.archive.saved() {
		return
	}
	for _, a := range o.aggregators {
		if a != nil && a.draining && a.phase != excused {
			o.become(&a.participant, excused)
			o.reorder(&a.participant)
		}
	}
}

func (o *turnover) refuse(t *trainer, reason string, now time.Time) {
	reason = fmt.Sprintf("%.500s", reason)
	o.note("refused the update of trainer %s: %s", t.worker, reason)
	o.schedule.writeOff(t)
	if t.strikes++; t.strikes >= maxStrikes {
		o.evict(&t.participant, fmt.Sprintf("%d of its updates in a row were refused, the last because %s", t.strikes, reason), now)
	}
}

func (o *turnover) evict(m *participant, reason string, now time.Time) {
	o.effects.Evictions = append(o.effects.Evictions, Eviction{Participant: m.id, Reason: reason})
	o.remove(m.id, now)
}

// restartSpent replaces the trainers whose loops have ended, if rows have come back since.
func (o *turnover) restartSpent(now time.Time) {
	if o.frozen() || o.finished || o.schedule.stopping() {
		return
	}
	for _, t := range slices.Clone(o.trainers) {
		if t.spent && !t.draining && (o.schedule.ledger.AvailableAt(t.carry.Site) > 0 || slices.ContainsFunc(t.parts, func(p *part) bool { return p.sent == nil && p.quota > 0 })) {
			o.restart(t, "its loop had ended when more rows turned up, so it must start again", now)
		}
	}
}

func (o *turnover) restart(t *trainer, reason string, now time.Time) {
	o.effects.Evictions = append(o.effects.Evictions, Eviction{Participant: t.id, Reason: reason, Blameless: true})
	o.remove(t.id, now)
}

func (o *turnover) remove(id string, now time.Time) {
	if t := o.trainerByID[id]; t != nil {
		o.removeTrainer(t, now)
	} else if a := o.aggregator(id); a != nil {
		o.aggregators[a.stripe] = nil
		switch {
		case o.scorer.resultFrom != nil || a.version < 0 && o.schedule.began.IsZero():
		case a.phase == excused:
			o.recovery.interrupt("", now)
		default:
			o.recovery.interrupt("lost an aggregator", now)
		}
	}
}

func (o *turnover) removeTrainer(t *trainer, now time.Time) {
	o.schedule.retire(t)
	o.trainers = slices.DeleteFunc(o.trainers, func(other *trainer) bool { return other == t })
	delete(o.trainerByID, t.id)
	if !t.draining {
		o.staying--
	}
	if o.archive.seeder == t {
		o.archive.seeder = nil
	}
	o.scorer.release(t, now)
	if !slices.ContainsFunc(o.trainers, func(other *trainer) bool { return other.carry.Site == t.carry.Site }) {
		o.schedule.ledger.Leave(t.carry.Site)
	}
	if t.cut != nil {
		o.reorderAggregators()
	}
	if o.scorer.resultFrom == t {
		o.recovery.interrupt("", now) // aggregators may have been let go meanwhile
	}
}
