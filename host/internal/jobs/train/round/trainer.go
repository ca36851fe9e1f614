package round

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// maxDoublings keeps a suspension to about two minutes at the default grace.
const maxDoublings = 6

type trainer struct {
	participant
	start     *bridge.Start // the weights that it is loading
	given     *bridge.Start // or last was, and which its host may still have
	base      *bridge.Base  // its own first weights
	cut       *bridge.Start // the global weights, as it offers them to aggregators
	restriped bool          // the number of stripes has changed since it joined
	unscored  bool          // its model has no way to score

	batch int64 // of its own data
	spent bool  // its loop has ended

	stint int
	parts []*part    // of this stint, until their rows are used
	carry ledger.Lot // rows of sent turns that it has yet to learn

	counted        bool  // some of its rows are in the model
	strikes        int   // refusals since it last had rows counted
	misses         int   // late turns since then
	lost           int64 // losses in a row that were not finite
	suspendedUntil time.Time

	pace
}

func (r *Run) trainerReported(t *trainer, report bridge.Report, now time.Time) {
	said := report.Trainer
	if t.phase == building {
		if err := r.ownData.takeData(t, said.Own); err != nil {
			r.turnover.evict(&t.participant, err.Error(), now)
			return
		}
	} else if r.books.lostAlone(t) {
		r.turnover.evict(&t.participant, fmt.Sprintf("its last %d losses were not finite numbers, unlike other trainers'; check its device and its data", maxLost), now)
		return
	}
	if t.spent = said.Spent; said.Finish && !r.stopped {
		r.note("trainer %s has asked to finish", t.worker)
		r.stopped = true
	}
	r.become(&t.participant, max(t.phase, resetting))
	if t.unscored, r.archive.holdable = said.Unscored, r.archive.holdable || t.modern(); t.base == nil && said.Base != nil {
		t.base = said.Base
		r.reorder(&t.participant)
	}
	if t.old() && t.restriped {
		r.turnover.restart(t, "it must start again, to follow a change of aggregators", now)
		return
	}
	if report.Generation != r.wire || r.frozen() {
		if report.Generation == r.wire && said.Stint == t.stint {
			t.version = report.Version
			r.become(&t.participant, loading)
		}
		r.turnover.attend(t, now)
		return
	}
	if e := r.scorer.evaluation; said.Scored != t.scored && e.awaits(t) && !e.occupies(t) {
		e.begun = append(e.begun, t)
	}
	r.schedule.measure(t, report, now)
	r.books.clock(t, said.Busy, now)

	had := t.version
	t.version = min(max(report.Version, -1), r.schedule.version)
	if t.start != nil && t.version >= t.start.Version {
		t.start = nil
		r.reorder(&t.participant)
	}
	if had >= 0 && t.version < 0 {
		r.turnover.refuse(t, "its weights differ from the aggregators'", now)
		return
	}
	if c := said.Cut; r.archive.cut.asked && t.cut == nil && c != nil && c.Version == r.schedule.version && len(c.Stripes) == len(r.aggregators) {
		t.cut, t.movedAt = c, now
		r.reorderAggregators()
	}
	if said.Stint == t.stint {
		r.become(&t.participant, max(t.phase, loading))
		for _, sent := range said.Sent {
			if p := t.part(sent.Turn); p != nil && p.sent == nil && p.turn.live && !r.exchange.receive(p, sent, said.Busy, now) {
				return
			}
		}
	}
	if said.Evaluated != nil {
		r.scorer.evaluated(t, *said.Evaluated, now)
	}
	r.turnover.attend(t, now)
}

// needs returns the first turn whose update the trainer lacks, or -1.
func (t *trainer) needs() int {
	if t.start != nil {
		return t.start.Version
	}
	return t.version
}

// admit gives a trainer a part in the turns that nobody can have started, so
// that nobody waits for it to fetch its first slices.
func (s *schedule) admit(t *trainer, now time.Time) {
	t.movedAt = now
	s.become(&t.participant, working)
	for _, turn := range s.open {
		if !turn.live {
			s.addPart(turn, t)
		}
	}
}

func (t *trainer) part(turn int) *part {
	if len(t.parts) > 0 {
		if i := turn - t.parts[0].turn.number; i >= 0 && i < len(t.parts) {
			return t.parts[i]
		}
	}
	return nil
}

// owes reports whether the trainer may have trained on rows that the given
// turn, or a later one, has yet to carry into some fragment.
func (t *trainer) owes(turn, fragments int) bool {
	return slices.ContainsFunc(t.parts, func(p *part) bool {
		return p.turn.live && p.lot.Rows > 0 && p.turn.number+fragments > turn
	})
}

// wrapUp has a trainer end its turns where it stands.
func (s *schedule) wrapUp(t *trainer) {
	for _, p := range t.parts {
		if p.sent == nil {
			s.allot(p, 0)
		}
	}
}

// retire takes a trainer out of its turns and returns its rows.
func (s *schedule) retire(t *trainer) {
	for _, p := range t.parts {
		s.ledger.Trim(&p.lot, 0)
		if p.turn.number >= s.closed {
			s.removePart(p)
		}
	}
	s.ledger.Trim(&t.carry, 0)
	s.ledger.Forget(t.id)
	t.parts = nil
	s.become(&t.participant, min(t.phase, loading))
	s.reorder(&t.participant)
}

// writeOff discards all of a trainer's work that is not yet counted.
func (s *schedule) writeOff(t *trainer) {
	s.retire(t)
	s.newStint(t)
}

// suspend writes a trainer off, and keeps it out for longer each time, so that
// one that is always late seldom costs the others a grace period.
func (s *schedule) suspend(t *trainer, now time.Time) {
	s.writeOff(t)
	t.suspendedUntil = now.Add(s.cfg.Grace * (1<<min(t.misses, maxDoublings) - 1))
	t.misses++
}

func finite(x float64) bool { return !math.IsNaN(x) && !math.IsInf(x, 0) }
