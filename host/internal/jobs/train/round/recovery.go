package round

import (
	"cmp"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// A run that is interrupted goes on, in a new generation, from weights that
// still exist. Every trainer holds some recent version, so the run marks its
// books at each one. It freezes, hears which version most of them hold, and goes
// on from that mark. Only if none holds any does it return to its checkpoint.

// maxReturns is how often a run may go on from one version before it warns.
const maxReturns = 3

// A recovery decides where an interrupted run goes on from.
type recovery struct {
	*roster
	schedule *schedule
	books    *books
	tuner    *tuner
	archive  *archive
	scorer   *scorer

	marks  []*Checkpoint // of this generation's last versions, without stripes
	keep   *bridge.Held  // the weights that tasks may bring into this generation
	cause  string        // of the freeze, unless it was the run's own wish
	absent bool          // some trainers may come back

	returnedTo, returns int
}

// A Journal is what lets a restarted scheduler go on from the trainers' weights.
type Journal struct {
	Generation    int           `json:"generation"`
	Wire          int           `json:"wire"`
	StripeWorkers []string      `json:"stripe_workers"`
	Took          time.Duration `json:"took"` // the last commit
	Marks         []Mark        `json:"marks"`
	// History follows the first Since points, which the checkpoint has.
	Since   int     `json:"since"`
	History []Point `json:"history"`
}

// A Mark is the books at one version, with the first Points of the history.
type Mark struct {
	Checkpoint
	Points int `json:"points"`
}

// Journal returns nil if it would add nothing to the checkpoint.
func (r *Run) Journal() *Journal {
	if !r.archive.stored || !r.archive.holdable {
		return nil
	}
	j := &Journal{Generation: r.generation, Wire: r.wire, StripeWorkers: slices.Clone(r.stripeWorkers), Took: r.archive.took, Since: len(r.archive.checkpoint.Tally.History)}
	for _, c := range r.recovery.marks {
		j.Marks = append(j.Marks, Mark{*c, len(c.Tally.History)})
		j.History = c.Tally.History[min(j.Since, len(c.Tally.History)):]
	}
	return j
}

// replay puts the run back in the journal's generation, and interrupts it.
func (r *recovery) replay(j Journal, now time.Time) {
	from := r.archive.checkpoint
	if j.Generation < from.Generation || j.Since < 0 || j.Since > len(from.Tally.History) {
		return
	}
	history := slices.Concat(from.Tally.History[:j.Since], j.History)
	r.marks = nil
	for _, m := range j.Marks {
		if _, err := r.schedule.ledger.Restore(m.Ledger); err == nil && m.Points >= 0 && m.Points <= len(history) {
			m.Tally.History = history[:m.Points:m.Points]
			r.marks = append(r.marks, &m.Checkpoint)
		}
	}
	if r.cfg.Auto.Aggregators && len(j.StripeWorkers) > 0 {
		r.setStripes(len(j.StripeWorkers))
	}
	copy(r.stripeWorkers, j.StripeWorkers)
	r.generation, r.wire, r.archive.took, r.archive.holdable, r.absent = j.Generation, j.Wire, j.Took, true, true
	r.interrupt("", now)
}

// Expect says whether some trainers have fallen silent, and may yet be taken back.
func (r *Run) Expect(absent bool) { r.recovery.absent = absent }

// Frozen reports whether the run is yet to decide where it goes on from.
func (r *Run) Frozen() bool { return r.frozen() }

// mark records the books at the version last closed.
func (r *recovery) mark() {
	// A trainer at work is at most Overlap versions behind, and one more while an update is on its way.
	oldest := r.schedule.version - r.cfg.Overlap - 1
	r.marks = append(slices.DeleteFunc(r.marks, func(c *Checkpoint) bool { return c.Version < oldest }), r.archive.present())
	r.effects.Marked = true
}

// interrupt gives up the turns in hand.
func (r *recovery) interrupt(cause string, now time.Time) {
	from := r.archive.checkpoint
	if r.cause = cmp.Or(r.cause, cause); from == nil || r.finished {
		r.cause = ""
		return
	} else if r.frozen() {
		return
	}
	behind := 0
	if len(r.marks) > 0 {
		behind = r.marks[len(r.marks)-1].Version - from.Version
	}
	// A checkpoint has the outer momentum too, so a recent one that is quick to load is better.
	if !r.archive.holdable || behind <= 0 || behind <= r.cfg.Training.Fragments && r.archive.stored && !r.archive.slow(now) {
		r.resume(from, &bridge.Held{Generation: r.wire, Version: from.Version})
		return
	}
	if !r.schedule.began.IsZero() {
		r.marks = slices.DeleteFunc(r.marks, func(c *Checkpoint) bool { return c.Version > r.schedule.version }) // nobody can hold those
	}
	r.frozenAt, r.schedule.open, r.schedule.stepped, r.scorer.scoring = now, nil, nil, scoring{}
	r.archive.forget(0, nil)
	r.disownAll()
}

// meetOld goes over to a codec that a task of the first release can read.
func (r *recovery) meetOld(now time.Time) {
	switch r.metOld = true; {
	case !r.picking || r.scorer.resultFrom != nil:
	case r.schedule.began.IsZero():
		r.chooseCodec()
		r.reorderAll()
	default:
		r.interrupt("took on a task of the first release, which needs the older format of topk", now)
	}
}

// thaw ends the freeze if the trainers have had their say, and reports whether it did.
func (r *recovery) thaw(now time.Time) bool {
	if len(r.trainers) == 0 {
		r.frozenAt = now
	}
	holders, unanswered := map[int]int{}, 0
	for _, t := range r.trainers {
		if t.modern() && t.phase == loading {
			holders[t.version]++
		} else if t.modern() && t.phase == resetting {
			unanswered++
		}
	}
	var best *Checkpoint
	for _, c := range r.marks {
		if n := holders[c.Version]; n > 0 && c.Version > r.archive.checkpoint.Version && (best == nil || n >= holders[best.Version]) {
			best = c
		}
	}
	// Whoever answers later still keeps its weights, if they are the chosen ones.
	switch waited := now.Sub(r.frozenAt); {
	case slices.ContainsFunc(r.aggregators, func(a *aggregator) bool { return a != nil && a.old() }):
		best = r.archive.checkpoint
	case best != nil && (unanswered == 0 && !r.absent || waited > r.cfg.Grace/2 && holders[best.Version] > unanswered):
	case best != nil && waited > startGraces*r.cfg.Grace:
	case best == nil && unanswered == 0 && (!r.absent || waited > startGraces*r.cfg.Grace):
		best = r.archive.checkpoint
	default:
		return false
	}
	r.resume(best, &bridge.Held{Generation: r.wire, Version: best.Version})
	return true
}

// resume starts a new generation from a mark or the checkpoint, or from nothing.
func (r *recovery) resume(from *Checkpoint, keep *bridge.Held) {
	var snapshot *bridge.Start
	if from == nil {
		from = &Checkpoint{}
	}
	if c := r.archive.checkpoint; c == nil || c == from {
		snapshot = from.start()
	}
	r.explain(from, snapshot != nil)
	restored, err := r.schedule.ledger.Restore(from.Ledger)
	if err != nil {
		panic(err) // New checked it, or this ledger made it
	}
	r.generation++
	r.wire, r.keep, r.cause, r.frozenAt = r.unique(r.generation), keep, "", time.Time{}
	*r.schedule = schedule{roster: r.roster, ledger: restored, closed: from.Version, version: from.Version, deltas: map[string]*part{}}
	r.books.tally, r.books.round = from.Tally.clone(), nil
	r.tuner.resume()
	r.chooseCodec()
	r.archive.forget(from.Version, snapshot)
	if r.scorer.scoring = (scoring{scoredAt: -1}); from.Version > 0 {
		r.scorer.scoredAt = from.Version
	}
	r.disownAll()
	r.marks = nil
	r.mark()
}

// disownAll has every participant give up its work, and say what weights it holds.
func (r *recovery) disownAll() {
	for _, t := range r.trainers {
		t.version, t.start, t.parts, t.cut = -1, nil, nil, nil
		t.carry.Ranges, t.carry.Rows = nil, 0
		r.newStint(t)
	}
	for _, a := range r.aggregators {
		if a != nil {
			a.version, a.start, a.heard, a.updates, a.saved = -1, nil, false, nil, nil
			r.become(&a.participant, loading)
		}
	}
	r.reorderAll()
}

func (r *recovery) explain(from *Checkpoint, checkpoint bool) {
	if r.cause == "" {
		if !checkpoint {
			r.note("going on from round %d, which the trainers hold", from.Tally.Rounds)
		}
		return
	}
	if checkpoint {
		r.note("%s; returning to the checkpoint of round %d", r.cause, from.Tally.Rounds)
	} else {
		r.note("%s; going on from round %d, which the trainers hold", r.cause, from.Tally.Rounds)
	}
	if r.returnedTo != from.Version {
		r.returnedTo, r.returns = from.Version, 0
	}
	if r.returns++; r.returns == maxReturns {
		r.tuner.warn("the job keeps returning to round %d, because it %s each time; see which worker that is in its log, and stop it or give it more room",
			from.Tally.Rounds, r.cause)
	}
}
