package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// A script that reads ahead, or adds up gradients, ends a turn with rows that it
// has taken and not yet learnt. The trainer carries those into its next turn.
// When no other rows are left, a last turn has it end its loop, and learn them.

// settle leaves a sent part with exactly the rows that its delta has learnt.
func (s *schedule) settle(p *part, sent bridge.Sent) {
	carry := &p.trainer.carry
	s.ledger.Trim(&p.lot, sent.Samples)
	s.ledger.Move(&p.lot, carry, sent.Samples)
	s.ledger.Move(carry, &p.lot, carry.Rows-min(max(sent.Held, 0), carry.Rows))
	p.quota = p.lot.Rows
}

func (s *schedule) carried() (rows int64) {
	for _, t := range s.trainers {
		rows += t.carry.Rows
	}
	return rows
}

// onlyCarried reports whether the rows that trainers carry are all that is left to learn.
func (s *schedule) onlyCarried() bool {
	return s.ledger.Available() == 0 && !s.resting() && s.carried() > 0 && !slices.ContainsFunc(s.open, func(t *turn) bool {
		return slices.ContainsFunc(t.parts, func(p *part) bool { return p.sent == nil && (t.last || p.lot.Rows > 0) })
	})
}

// restartSpent replaces the trainers whose loops have ended, if rows have come back since.
func (r *Run) restartSpent(now time.Time) {
	if r.frozen() || r.finished || r.schedule.stopping() {
		return
	}
	for _, t := range slices.Clone(r.trainers) {
		if t.spent && !t.draining && (r.schedule.ledger.AvailableAt(t.carry.Site) > 0 || slices.ContainsFunc(t.parts, func(p *part) bool { return p.sent == nil && p.quota > 0 })) {
			r.restart(t, "its loop had ended when more rows turned up, so it must start again", now)
		}
	}
}

func (r *Run) restart(t *trainer, reason string, now time.Time) {
	r.effects.Evictions = append(r.effects.Evictions, Eviction{Participant: t.id, Reason: reason, Blameless: true})
	r.remove(t.id, now)
}
