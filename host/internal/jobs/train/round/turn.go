package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/ledger"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A turn is the work before the exchange of one fragment. It is first planned,
// so that trainers can prefetch, and goes live when the version that it needs
// is published. Until then nobody can have started, and anything may change.
type turn struct {
	number int
	live   bool
	parts  []*part
	unfit  int // parts that are not yet ready to be accepted

	before, total int64
	liveAt        time.Time
	quorumAt      time.Time
	plan          *Plan // the one that the strategy has yet to answer
	reviseAt      time.Time

	step bridge.Step // once closed
}

// A part is one trainer's share of a turn.
type part struct {
	turn    *turn
	trainer *trainer
	lot     ledger.Lot
	quota   int64 // how many of the lot's rows to train on

	sent      *bridge.Sent
	delta     string    // its id, if it has any weight
	weight    int64     // samples since the trainer last sent this fragment
	norms     []float64 // squared, by stripe; -1 until summarised
	fit       bool
	beganAt   time.Time
	sentAt    time.Time
	arrivedAt time.Time
}

// openTurns keeps the live turns, and one more, open.
func (r *Run) openTurns(now time.Time) {
	for len(r.turns) > 0 && len(r.turns[len(r.turns)-1].parts) == 0 {
		r.turns = r.turns[:len(r.turns)-1]
	}
	if r.active == 0 || !r.aggregatorsReady() || !r.start(now) {
		return
	}
	for {
		n := len(r.turns)
		if n > 0 && !r.turns[n-1].live {
			if last := r.turns[n-1]; r.needs(last.number) > r.version || !r.goLive(last, now) {
				return
			}
		}
		next := &turn{number: r.closed + n}
		if r.target(next.number, 0) == 0 && !r.owed(next.number) {
			return
		}
		r.turns = append(r.turns, next)
		for _, t := range r.trainers {
			if t.active {
				r.addPart(next, t)
			}
		}
		r.deal(next)
		r.requestPlan(next, now)
	}
}

// start holds the first turn until all trainers are ready, but not for long.
func (r *Run) start(now time.Time) bool {
	if r.began.IsZero() && (r.active >= r.staying || now.Sub(r.firstReady) > 5*r.cfg.Grace) {
		r.began, r.closedAt, r.usedBefore = now, now, r.ledger.Used()
	}
	return !r.began.IsZero()
}

func (r *Run) needs(turn int) int { return max(0, turn-r.cfg.Overlap) }

// paused reports whether the run should hand out no new rows.
func (r *Run) paused() bool {
	return r.staying < r.cfg.MinTrainers ||
		slices.ContainsFunc(r.aggregators, func(a *aggregator) bool { return a == nil || a.draining })
}

// target returns how many samples a turn that already holds some should have.
func (r *Run) target(turn int, held int64) int64 {
	if r.paused() {
		return 0
	}
	fragments := int64(r.cfg.Training.Fragments)
	k := int64(turn) % fragments
	size := (k+1)*r.cfg.SamplesPerRound/fragments - k*r.cfg.SamplesPerRound/fragments
	return min(size, held+r.ledger.Available())
}

// owed reports whether a turn is needed even without new rows, to carry
// earlier ones into its fragment.
func (r *Run) owed(turn int) bool {
	fragments := r.cfg.Training.Fragments
	return fragments > 1 && slices.ContainsFunc(r.trainers, func(t *trainer) bool { return t.owes(turn, fragments) })
}

// goLive deals the last turn for good. If it has no work left, it is dropped.
func (r *Run) goLive(t *turn, now time.Time) bool {
	r.deal(t)
	if t.total == 0 && !r.owed(t.number) {
		for _, p := range t.parts {
			p.trainer.parts = p.trainer.parts[:len(p.trainer.parts)-1]
		}
		r.turns = r.turns[:len(r.turns)-1]
		return false
	}
	t.live, t.liveAt, t.plan, t.reviseAt = true, now, nil, now.Add(TickEvery)
	return true
}

func (r *Run) addPart(t *turn, to *trainer) {
	p := &part{turn: t, trainer: to, lot: ledger.Lot{Holder: to.id}}
	t.parts, to.parts = append(t.parts, p), append(to.parts, p)
	t.unfit++
	r.reorder(&to.member)
}

func (r *Run) removePart(p *part) {
	p.turn.parts = slices.DeleteFunc(p.turn.parts, func(other *part) bool { return other == p })
	p.turn.plan = nil
	if !p.fit {
		p.turn.unfit--
	}
	if p.delta != "" {
		delete(r.deltas, p.delta)
		r.reorderAggregators()
	}
}

// allot sets a part's quota, as far as there are rows for it. In a live turn
// rows are not taken back, because the trainer may already be past them.
func (r *Run) allot(p *part, quota int64) {
	if !p.turn.live {
		r.ledger.Trim(&p.lot, quota)
	}
	r.ledger.Grow(&p.lot, quota)
	if quota = min(quota, p.lot.Rows); quota != p.quota {
		p.quota = quota
		r.reorder(&p.trainer.member)
	}
}

// enforceGrace gives up on the stragglers of the oldest turn once a quorum has
// waited long enough for them.
func (r *Run) enforceGrace(now time.Time) {
	if len(r.turns) == 0 || !r.turns[0].live {
		return
	}
	t := r.turns[0]
	var in, all int64
	var late []*part
	var upload time.Duration // the longest that has ended well
	for _, p := range t.parts {
		stake := r.weigh(p)
		if all += stake; p.fit {
			in, upload = in+stake, max(upload, p.arrivedAt.Sub(p.sentAt))
		} else {
			late = append(late, p)
		}
	}
	quorum := len(late) < len(t.parts) && float64(in) >= r.cfg.Quorum*float64(all)
	// Trainers that hang cannot make up a quorum, however large their shares,
	// so it is enough that someone else could take over.
	deserted := r.active > len(late) && !slices.ContainsFunc(late, func(p *part) bool {
		if p.sent == nil {
			usual := r.batchTime(p.trainer)
			if p.beganAt.IsZero() {
				usual += p.trainer.download
			}
			return p.trainer.rate == 0 || !r.overdue(p.trainer, now.Sub(p.trainer.movedAt), usual)
		}
		// Until some delta has arrived, the aggregators may be the ones that hang.
		return in == 0 || !p.arrivedAt.IsZero() || !r.overdue(p.trainer, now.Sub(p.sentAt), max(upload, p.trainer.upload))
	})
	if !quorum && !deserted {
		t.quorumAt = time.Time{}
		return
	}
	if t.quorumAt.IsZero() {
		t.quorumAt = now
	}
	if length := t.quorumAt.Sub(latest(t.liveAt, r.closedAt)); now.Sub(t.quorumAt) < max(r.cfg.Grace, length/5) {
		return
	}
	for _, p := range late {
		r.note("round %d goes on without trainer %s, which is late", r.roundOf(t.number), p.trainer.worker)
		r.bench(p.trainer, now)
	}
}

// overdue reports whether something has taken a trainer far longer than usual.
// Each miss doubles the patience, or trainers that all wait for a slow download
// could take the work from each other for ever.
func (r *Run) overdue(t *trainer, taken, usual time.Duration) bool {
	return taken>>min(t.misses, 30) > max(5*r.cfg.Grace, 10*usual)
}

// weigh returns the samples that a part's delta stands for, or is meant to.
func (r *Run) weigh(p *part) (samples int64) {
	for _, q := range p.trainer.parts {
		if age := p.turn.number - q.turn.number; age >= 0 && age < r.cfg.Training.Fragments {
			samples += q.quota
		}
	}
	return samples
}

// closeTurn names the accepted set of the oldest turn, if all of it is in.
func (r *Run) closeTurn(now time.Time) bool {
	if len(r.turns) == 0 || !r.turns[0].live || r.turns[0].unfit > 0 {
		return false
	}
	t := r.turns[0]
	r.turns, r.stepped = r.turns[1:], append(r.stepped, t)
	r.closed++
	r.closedAt = now
	t.step.Turn = t.number
	for _, p := range t.parts {
		if p.weight > 0 {
			t.step.Accepted = append(t.step.Accepted, bridge.Accepted{ID: p.delta, Samples: p.weight, Scale: r.clip(p)})
		}
		r.record(p)
		// The oldest part's rows have now reached every fragment.
		if tr := p.trainer; t.number-tr.parts[0].turn.number >= r.cfg.Training.Fragments-1 {
			if lot := &tr.parts[0].lot; lot.Rows > 0 {
				r.tally.Samples[tr.worker] += lot.Rows
				r.ledger.Use(lot)
				tr.strikes, tr.misses = 0, 0
			}
			tr.parts = tr.parts[1:]
		}
	}
	if r.closed%r.cfg.Training.Fragments == 0 || r.Trained() {
		r.endRound(now)
	}
	r.reorderAggregators()
	return true
}

// Trained reports whether every row is counted.
func (r *Run) Trained() bool { return r.ledger.Used() == r.ledger.Total() }

// roundOf counts from 1, as people do.
func (r *Run) roundOf(turn int) int { return turn/r.cfg.Training.Fragments + 1 }

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
