package round

import (
	"slices"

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
