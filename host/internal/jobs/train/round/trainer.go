package round

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// maxStrikes is how many refusals in a row get a trainer replaced.
const maxStrikes = 3

type trainer struct {
	member
	built bool          // it has reported, so its model exists
	start *bridge.Start // the weights that it is loading

	stint        int
	acknowledged bool    // it has reported this stint
	active       bool    // it gets a part in each new turn
	parts        []*part // of this stint, until their rows are used

	strikes int // refusals since it last had rows counted
	misses  int // late turns since then
	benched time.Time

	pace
}

func (r *Run) trainerReported(t *trainer, report bridge.Report, now time.Time) {
	said := report.Trainer
	t.built = true
	if report.Generation != r.generation {
		r.attend(t, now)
		return
	}
	if t == r.seeder && said.Base != nil && r.checkpoint == nil && r.committing == nil {
		r.commitBase(t, *said.Base, now)
	}
	r.measure(t, report, now)

	had := t.version
	t.version = min(max(report.Version, -1), r.version)
	if t.start != nil && t.version >= t.start.Version {
		t.start = nil
	}
	if had >= 0 && t.version < 0 {
		r.refuse(t, "its weights differ from the aggregators'")
		return
	}
	if said.Stint == t.stint {
		t.acknowledged = true
		for _, sent := range said.Sent {
			if p := t.part(sent.Turn); p != nil && p.sent == nil && p.turn.live && !r.receive(p, sent, now) {
				return
			}
		}
	}
	if said.Evaluated != nil {
		r.evaluated(t, *said.Evaluated, now)
	}
	r.attend(t, now)
}

// attend moves a trainer that has no work towards having some.
func (r *Run) attend(t *trainer, now time.Time) {
	switch {
	case t.draining:
		if !t.excused && !t.owes(r.closed, r.cfg.Training.Fragments) && r.resultFrom != t {
			r.retire(t)
			t.excused = true
		}
	case t.active || !t.built || r.checkpoint == nil:
	case t.needs() < r.floor:
		if start := r.usableSnapshot(); start != nil {
			t.start = start
			r.reorder(&t.member)
		} else {
			r.wanted = true
		}
	case t.start == nil && t.acknowledged && t.version >= r.version-r.cfg.Overlap && (r.active == 0 || !now.Before(t.benched)):
		r.admit(t, now)
	}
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
func (r *Run) admit(t *trainer, now time.Time) {
	t.active, t.movedAt = true, now
	r.active++
	if r.firstReady.IsZero() {
		r.firstReady = now
	}
	for _, turn := range r.turns {
		if !turn.live {
			r.addPart(turn, t)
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
func (r *Run) wrapUp(t *trainer) {
	for _, p := range t.parts {
		if p.sent == nil {
			r.allot(p, 0)
		}
	}
}

// retire takes a trainer out of its turns and returns its rows.
func (r *Run) retire(t *trainer) {
	for _, p := range t.parts {
		r.ledger.Trim(&p.lot, 0)
		if p.turn.number >= r.closed {
			r.removePart(p)
		}
	}
	r.ledger.Forget(t.id)
	if t.active {
		r.active--
	}
	t.parts, t.active = nil, false
	r.reorder(&t.member)
}

// writeOff discards all of a trainer's work that is not yet counted.
func (r *Run) writeOff(t *trainer) {
	r.retire(t)
	t.stint++
	t.acknowledged = false
}

// bench writes a trainer off, and keeps it out for longer each time, so that
// one that is always late seldom costs the others a grace period.
func (r *Run) bench(t *trainer, now time.Time) {
	r.writeOff(t)
	t.benched = now.Add(r.cfg.Grace * (1<<min(t.misses, 6) - 1))
	t.misses++
}

func (r *Run) refuse(t *trainer, reason string) {
	reason = fmt.Sprintf("%.500s", reason)
	r.note("refused the update of trainer %s: %s", t.worker, reason)
	r.writeOff(t)
	if t.strikes++; t.strikes >= maxStrikes {
		r.evict(&t.member, fmt.Sprintf("%d of its updates in a row were refused, the last because %s", t.strikes, reason))
	}
}

func (r *Run) removeTrainer(t *trainer) {
	r.retire(t)
	r.trainers = slices.DeleteFunc(r.trainers, func(other *trainer) bool { return other == t })
	delete(r.trainerByID, t.id)
	if !t.draining {
		r.staying--
	}
	if r.seeder == t {
		r.seeder = nil
	}
	if r.evaluation != nil && r.evaluation.trainer == t {
		r.evaluation = nil
	}
	if r.resultFrom == t && !r.finished {
		// Aggregators may have been let go meanwhile, so start from the last checkpoint.
		r.rewind()
	}
}

func finite(x float64) bool { return !math.IsNaN(x) && !math.IsInf(x, 0) }
