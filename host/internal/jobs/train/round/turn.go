package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	// startGraces is how long a turn that could begin waits for the other trainers, which have
	// about the same model to load.
	startGraces = 5
	// A trainer is late after a fifth of the round: jitter alone stays below that,
	// and waiting longer costs the others more than its rows are worth.
	lateShare = 5
	// Work is overdue once it takes hungFactor times as long as usual, which no
	// busy machine explains, and at least hungGraces, which no lost message does.
	hungFactor, hungGraces = 10, 5
)

// A turn is the work before the exchange of one fragment. It is first planned,
// so that trainers can prefetch, and goes live when the version that it needs
// is published. Until then nobody can have started, and anything may change.
type turn struct {
	number int
	live   bool
	last   bool // it has no rows but those that trainers carry
	parts  []*part
	unfit  int // parts that are not yet ready to be accepted

	length        int64 // of a round, when the turn went live
	before, total int64
	liveAt        time.Time
	quorumAt      time.Time
	plan          *Plan // the one that the strategy has yet to answer
	reviseAt      time.Time

	// These are set once it is closed.
	step       bridge.Step
	exchangeAt time.Time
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
	scale     float64
	pause     time.Duration // that its trainer has not computed for since its last turn; 0 if unknown
	beganAt   time.Time
	sentAt    time.Time
	arrivedAt time.Time
	fitAt     time.Time
}

// A schedule is the turns, and who trains on which rows in them. A return to the
// checkpoint throws all of it away.
type schedule struct {
	*roster
	ledger *ledger.Ledger

	open    []*turn // numbered from closed on
	closed  int     // turns whose accepted set is named
	version int     // turns whose update is published
	stepped []*turn // closed, and numbered from version on
	deltas  map[string]*part

	firstReady  time.Time // when a trainer and every aggregator could have started
	began       time.Time // when the first turn opened
	usedBefore  int64     // samples that were counted by then
	closedAt    time.Time
	publishedAt time.Time
}

// openTurns keeps the live turns, and one more, open.
func (s *schedule) openTurns(now time.Time) {
	for len(s.open) > 0 && len(s.open[len(s.open)-1].parts) == 0 {
		s.open = s.open[:len(s.open)-1]
	}
	if s.active == 0 || !s.aggregatorsReady() || !s.start(now) {
		return
	}
	for {
		n := len(s.open)
		if n > 0 && !s.open[n-1].live {
			if last := s.open[n-1]; s.needs(last.number) > s.version || !s.goLive(last, now) {
				return
			}
		}
		next := &turn{number: s.closed + n}
		if s.target(next.number, 0) == 0 && !s.owed(next.number) {
			return
		}
		s.open = append(s.open, next)
		for _, t := range s.trainers {
			if t.phase == working {
				s.addPart(next, t)
			}
		}
		s.deal(next)
		s.requestPlan(next, now)
	}
}

// start holds the first turn until all trainers are ready, but unless they are sites not for long.
func (s *schedule) start(now time.Time) bool {
	if s.firstReady.IsZero() {
		s.firstReady = now
	}
	if s.began.IsZero() && (s.active >= s.staying || !s.cfg.Private && now.Sub(s.firstReady) > startGraces*s.cfg.Grace) {
		s.began, s.closedAt, s.usedBefore = now, now, s.ledger.Used()
	}
	return !s.began.IsZero()
}

func (s *schedule) needs(turn int) int { return max(0, turn-s.cfg.Overlap) }

// target returns how many samples a turn that already holds some should have.
func (s *schedule) target(turn int, held int64) int64 {
	if s.resting() {
		return 0
	}
	fragments := int64(s.cfg.Training.Fragments)
	k := int64(turn) % fragments
	size := (k+1)*s.cfg.SamplesPerRound/fragments - k*s.cfg.SamplesPerRound/fragments
	return min(size, held+s.ledger.Available())
}

// owed reports whether a turn is needed even without new rows, to carry
// earlier ones into its fragment.
func (s *schedule) owed(turn int) bool {
	fragments := s.cfg.Training.Fragments
	return s.onlyCarried() || fragments > 1 && slices.ContainsFunc(s.trainers, func(t *trainer) bool { return t.owes(turn, fragments) })
}

// goLive deals the last turn for good. If it has no work left, it is dropped.
func (s *schedule) goLive(t *turn, now time.Time) bool {
	s.deal(t)
	if t.total == 0 && !s.owed(t.number) {
		for _, p := range t.parts {
			p.trainer.parts = p.trainer.parts[:len(p.trainer.parts)-1]
		}
		s.open = s.open[:len(s.open)-1]
		return false
	}
	if t.last = t.total == 0 && s.onlyCarried(); t.last {
		s.reorderAll()
	}
	t.live, t.liveAt, t.plan, t.reviseAt = true, now, nil, now.Add(TickEvery)
	t.length = s.cfg.SamplesPerRound
	return true
}

func (s *schedule) addPart(t *turn, to *trainer) {
	p := &part{turn: t, trainer: to, lot: ledger.Lot{Site: to.carry.Site, Holder: to.id}}
	if s.cfg.Training.Own {
		p.lot.Holder = "" // nothing is downloaded, so all may work through an epoch together
	}
	t.parts, to.parts = append(t.parts, p), append(to.parts, p)
	t.unfit++
	s.reorder(&to.participant)
}

func (s *schedule) removePart(p *part) {
	p.turn.parts = slices.DeleteFunc(p.turn.parts, func(other *part) bool { return other == p })
	p.turn.plan = nil
	if !p.fit() {
		p.turn.unfit--
	}
	if p.delta != "" {
		delete(s.deltas, p.delta)
		s.reorderAggregators()
	}
}

// allot sets a part's quota, as far as there are rows for it. In a live turn
// rows are not taken back, because the trainer may already be past them.
func (s *schedule) allot(p *part, quota int64) {
	if quota = s.whole(p.trainer, quota); !p.turn.live {
		s.ledger.Trim(&p.lot, quota)
	}
	s.ledger.Grow(&p.lot, quota)
	if quota = min(quota, p.lot.Rows); quota != p.quota {
		p.quota = quota
		s.reorder(&p.trainer.participant)
	}
}

// enforceGrace gives up on the stragglers of the oldest turn once a quorum has
// waited long enough for them. Nobody could do a site's work in its place, nor,
// without starting again, that of a last turn.
func (s *schedule) enforceGrace(e *evaluation, now time.Time) {
	if len(s.open) == 0 || !s.open[0].live || s.open[0].last || s.cfg.Private {
		return
	}
	t := s.open[0]
	var in, all int64
	var late []*part
	var upload time.Duration // the longest that has ended well
	for _, p := range t.parts {
		stake := s.weigh(p)
		if all += stake; p.fit() {
			in, upload = in+stake, max(upload, p.arrivedAt.Sub(p.sentAt))
		} else {
			late = append(late, p)
		}
	}
	quorum := len(late) < len(t.parts) && float64(in) >= s.cfg.Quorum*float64(all)
	// Trainers that hang cannot make up a quorum, however large their shares,
	// so it is enough that someone else could take over.
	abandoned := s.active > len(late) && !slices.ContainsFunc(late, func(p *part) bool {
		if p.sent == nil {
			usual := s.batchTime(p.trainer)
			if p.beganAt.IsZero() {
				usual += p.trainer.download
			}
			return p.trainer.rate == 0 || !s.overdue(p.trainer, now.Sub(p.trainer.movedAt), usual)
		}
		// Until some delta has arrived, the aggregators may be the ones that hang.
		return in == 0 || !p.arrivedAt.IsZero() || !s.overdue(p.trainer, now.Sub(p.sentAt), max(upload, p.trainer.upload))
	})
	if !quorum && !abandoned {
		t.quorumAt = time.Time{}
		return
	}
	if t.quorumAt.IsZero() {
		t.quorumAt = now
	}
	waited := now.Sub(t.quorumAt)
	if waited < t.quorumAt.Sub(latest(t.liveAt, s.closedAt))/lateShare {
		return
	}
	for _, p := range late {
		// Scoring may outlast many short rounds, which is no fault.
		if e.occupies(p.trainer) && p.sent == nil && (waited >= s.cfg.Grace || s.dispensable(p)) {
			s.writeOff(p.trainer)
			continue
		} else if waited < s.cfg.Grace {
			continue
		}
		uploading := p.sent != nil && p.arrivedAt.IsZero()
		if uploading && (now.Sub(p.sentAt) < 2*upload || s.hidden()) {
			continue // links are shared unevenly
		} else if uploading {
			// Or its share would never allow for an upload that never ends in time.
			p.trainer.upload = max(p.trainer.upload, 2*now.Sub(p.sentAt))
		}
		s.note("round %d goes on without trainer %s, which is late", s.roundOf(t.number), p.trainer.worker)
		s.suspend(p.trainer, now)
	}
}

// dispensable reports whether a turn loses nothing by going on without a scorer's part:
// no work, no vote in a robust aggregation, and no score that the job has asked for.
func (s *schedule) dispensable(p *part) bool {
	t := p.trainer
	idle := s.cfg.Training.Fragments == 1 && t.carry.Rows == 0 && (t.turn != p.turn.number || t.done == 0)
	return idle && !s.robust() && s.cfg.EvaluateEvery == 0
}

// hidden reports whether every trainer has work in hand that does not need the oldest turn.
func (s *schedule) hidden() bool {
	i := s.version + s.cfg.Overlap - s.closed
	return i > 0 && i < len(s.open) && s.open[i].live && !slices.ContainsFunc(s.open[i].parts, func(p *part) bool { return p.sent != nil })
}

// overdue reports whether something has taken a trainer far longer than usual.
// Each miss doubles the patience, or trainers that all wait for a slow download
// could take the work from each other for ever.
func (r *roster) overdue(t *trainer, taken, usual time.Duration) bool {
	return taken>>min(t.misses, 30) > max(hungGraces*r.cfg.Grace, hungFactor*usual)
}

// weigh returns the samples that a part's delta stands for, or is meant to.
func (s *schedule) weigh(p *part) (samples int64) {
	for _, q := range p.trainer.parts {
		if age := p.turn.number - q.turn.number; age >= 0 && age < s.cfg.Training.Fragments {
			samples += q.quota
		}
	}
	return samples
}

// settled reports whether no turn is under way.
func (s *schedule) settled() bool { return len(s.open) == 0 && s.version == s.closed }

func (s *schedule) trained() bool {
	return s.ledger.Used() == s.ledger.Total() && s.ledger.Total() > 0 || s.stoppedShort()
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
