// Package round decides the course of a training run: who trains on which
// rows, which deltas count, when to save, and what to do when anyone is lost.
//
// A Run is a pure state machine. Events and the time go in; Effects and each
// participant's Order come out. The protocol is described in package bridge.
package round

import (
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// Config is what stays the same throughout a run.
type Config struct {
	Name     string // the job's
	Self     string // the scheduler's peer id, which serves checkpoints
	Training bridge.Training
	// Incarnation rises by at least one with each start of the scheduler.
	Incarnation uint64
	Auto        Auto

	Slices []Slice
	Test   []bridge.Blob
	Epochs int
	// Private says that each trainer's own data is its site's alone.
	Private  bool
	DropLast bool // no batch is short

	SamplesPerRound int64
	MinTrainers     int
	// Overlap is how many turns trainers may run ahead of the updates. It is
	// below Training.Fragments.
	Overlap int
	// Quorum is the part of a turn's samples after which Grace starts to run.
	Quorum float64
	Grace  time.Duration
	// Stall is how long a participant may hold the run up without a sign of progress.
	Stall    time.Duration
	ClipNorm float64 // 0 for none

	EvaluateEvery   int // rounds; 0 for about ten times a run, as time allows
	CheckpointEvery time.Duration
	// SaveScored also makes a checkpoint of each version that is scored, unless that is slow.
	SaveScored bool
}

// Auto says which settings a run chooses. It starts from those in its Config.
type Auto struct {
	Length      bool // SamplesPerRound follows Paced
	Outer       bool
	Aggregators bool // the number of stripes follows Restripe, for which the run waits
	Stall       bool // a trainer at work gets less than Stall
}

// A Slice is one file of the training split.
type Slice struct {
	Rows int64
	Blob bridge.Blob
}

// Effects is what a run asks of the world around it.
type Effects struct {
	Ordered    []string    // participants whose Order has changed
	Plans      []Plan      // answer each with Planned, unless the strategy fails
	Judgements []Judgement // answer each with Judged
	Timing     *sdk.Timing // answer with Paced, if the strategy has a say
	Commit     *Checkpoint // fetch and store it, then call Committed
	Evictions  []Eviction  // participants to replace; the run has already let them go
	Result     *Result
	Failure    string // why the job must fail
	Marked     bool   // the Journal has changed
	Measured   []Measurement
	Notes      []string // for the job's log
}

// An Eviction is a participant that did its work badly or not at all.
type Eviction struct {
	Participant, Reason string
	Blameless           bool // it only needs a fresh start
}

// A Result is the finished model, on the trainer that scored it. Fetch it and
// call Finish, or have that participant Leave so that another takes over.
type Result struct {
	Participant string
	Files       map[string]bridge.Blob
	Mirrors     []string // other workers that have been asked for the same weights
}

// A Run is one job's training. It takes in the events, and leaves the rest to
// its parts, each of which knows only those listed before it.
type Run struct {
	*roster
	schedule *schedule
	books    *books
	tuner    *tuner
	archive  *archive
	scorer   *scorer
	orders   *orders
	recovery *recovery
	ownData  *ownData
	turnover *turnover
	supplier *supplier
	exchange *exchange
	watchdog *watchdog
}

// New returns a run that starts from a checkpoint, or afresh if from is nil. With
// a journal, it first looks for trainers that hold later weights.
func New(cfg Config, from *Checkpoint, journal *Journal, now time.Time) (*Run, error) {
	rows, err := rowsOf(cfg)
	if err != nil {
		return nil, err
	}
	r := &Run{roster: &roster{cfg: cfg, trainerByID: map[string]*trainer{}}}
	r.schedule = &schedule{ledger: ledger.New(rows, cfg.Epochs, cfg.Training.Seed)}
	r.books = &books{roster: r.roster, schedule: r.schedule}
	r.tuner = &tuner{roster: r.roster, schedule: r.schedule, books: r.books}
	r.archive = &archive{roster: r.roster, schedule: r.schedule, books: r.books, undecided: cfg.Auto.Aggregators}
	r.scorer = &scorer{roster: r.roster, schedule: r.schedule, books: r.books, archive: r.archive}
	r.orders = &orders{roster: r.roster, schedule: r.schedule, archive: r.archive, scorer: r.scorer}
	r.recovery = &recovery{roster: r.roster, schedule: r.schedule, books: r.books, tuner: r.tuner, archive: r.archive, scorer: r.scorer}
	r.ownData = &ownData{r.roster, r.schedule, r.books, r.tuner, r.recovery, map[string]bool{}}
	r.turnover = &turnover{r.roster, r.schedule, r.archive, r.scorer, r.recovery}
	r.supplier = &supplier{r.roster, r.schedule, r.archive, r.recovery, r.turnover}
	r.exchange = &exchange{r.roster, r.schedule, r.books, r.tuner, r.archive, r.recovery, r.turnover}
	r.watchdog = &watchdog{r.roster, r.schedule, r.archive, r.scorer, r.turnover}
	r.setStripes(cfg.Training.Stripes)
	if from != nil {
		if _, err := r.schedule.ledger.Restore(from.Ledger); err != nil {
			return nil, fmt.Errorf("the checkpoint does not fit the dataset: %w", err)
		}
		if from.Version < 0 || from.Version > 0 && len(from.Stripes) == 0 {
			return nil, fmt.Errorf("the checkpoint has %d stripes of version %d", len(from.Stripes), from.Version)
		}
		r.archive.checkpoint, r.archive.stored, r.generation = from.heldBy(cfg.Self), true, from.Generation
	}
	r.recovery.resume(r.archive.checkpoint, nil)
	if from != nil && journal != nil {
		r.recovery.replay(*journal, now)
	}
	return r, nil
}

// Effects returns what the events since the last call have caused.
func (r *Run) Effects() Effects {
	out := r.effects
	r.effects = Effects{}
	out.Ordered = slices.DeleteFunc(out.Ordered, func(id string) bool {
		m := r.participant(id)
		if m != nil {
			m.ordered = false
		}
		return m == nil
	})
	return out
}

// AddTrainer brings in a trainer, which gets work once it has caught up.
func (r *Run) AddTrainer(id, worker string, now time.Time) {
	t := &trainer{participant: participant{id: id, worker: worker, version: -1, movedAt: now}}
	if r.cfg.Private {
		t.carry.Site = worker
	}
	r.trainers, r.trainerByID[id] = append(r.trainers, t), t
	r.staying++
	r.newStint(t)
	r.reorder(&t.participant)
	r.advance(now)
}

// AddAggregator gives a stripe that has no aggregator to a new one.
func (r *Run) AddAggregator(id, worker string, now time.Time) {
	stripe := slices.Index(r.stripeWorkers, worker)
	if stripe < 0 || r.aggregators[stripe] != nil {
		stripe = slices.Index(r.aggregators, nil)
	}
	if stripe < 0 {
		r.effects.Evictions = append(r.effects.Evictions, Eviction{Participant: id, Reason: "every stripe already has an aggregator"})
		return
	}
	a := &aggregator{participant: participant{id: id, worker: worker, version: -1, movedAt: now, phase: loading}, stripe: stripe}
	r.aggregators[stripe], r.stripeWorkers[stripe] = a, worker
	r.reorder(&a.participant)
	r.advance(now)
}

// Aggregators returns the aggregator of each stripe, or "" where there is none.
func (r *Run) Aggregators() []string {
	ids := make([]string, len(r.aggregators))
	for i, a := range r.aggregators {
		if a != nil {
			ids[i] = a.id
		}
	}
	return ids
}

// Restripe cuts the model into that many stripes, which have no aggregators yet.
// It costs the turns in hand.
func (r *Run) Restripe(stripes int, now time.Time) {
	for _, t := range r.trainers {
		t.restriped = t.restriped || stripes != len(r.aggregators)
	}
	r.setStripes(stripes)
	r.recovery.interrupt("", now)
}

// Settle says whether the aggregators are those to go on with. Until they are,
// none loads any weights.
func (r *Run) Settle(settled bool, now time.Time) {
	if r.archive.undecided == settled {
		r.archive.undecided = !settled
		r.advance(now)
	}
}

// Leave takes a participant out. A trainer's rows are trained again by others. An
// aggregator takes a stripe with it, so the run is interrupted.
func (r *Run) Leave(id string, now time.Time) {
	r.turnover.remove(id, now)
	r.advance(now)
}

// Drain has a participant hand in what it has done, and then excuses it.
func (r *Run) Drain(id string, now time.Time) {
	m := r.participant(id)
	if m == nil || m.draining {
		return
	}
	m.draining = true
	if t := r.trainerByID[id]; t != nil {
		r.staying--
		r.schedule.wrapUp(t)
	} else {
		for _, t := range r.trainers {
			r.schedule.wrapUp(t)
		}
	}
	r.advance(now)
}

// Excused reports whether a participant has been told that it may exit.
func (r *Run) Excused(id string) bool {
	m := r.participant(id)
	return m != nil && r.mayExit(m)
}

// Report takes in what a participant says of itself.
func (r *Run) Report(id string, report bridge.Report, now time.Time) {
	if m := r.participant(id); m != nil && m.level == 0 {
		m.level = max(report.Level, 1)
		if r.reorder(m); m.old() {
			r.recovery.meetOld(now)
		}
	}
	if t := r.trainerByID[id]; t != nil && report.Trainer != nil {
		r.trainerReported(t, report, now)
	} else if a := r.aggregator(id); a != nil && report.Aggregator != nil && report.Generation == r.wire && !r.frozen() {
		r.exchange.aggregatorReported(a, report, now)
	}
	r.advance(now)
}

// SetReplicas names the data nodes that hold the dataset.
func (r *Run) SetReplicas(peers []string) {
	if !slices.Equal(peers, r.orders.replicas) {
		r.orders.replicas = peers
		r.reorderAll()
	}
}

// TickEvery is how often Tick should be called.
const TickEvery = 50 * time.Millisecond

// Tick does what time alone brings about. It is the only event whose cost
// grows with the number of trainers without a turn having ended.
func (r *Run) Tick(now time.Time) {
	r.watchdog.evictStalled(now)
	r.turnover.restartSpent(now)
	r.turnover.attendAll(now)
	r.schedule.enforceGrace(r.scorer.evaluation, now)
	r.schedule.revise(now)
	r.advance(now)
}

// Finish tells every participant that the run is over.
func (r *Run) Finish() {
	r.finished = true
	r.reorderAll()
}

// advance takes every step that has become possible.
func (r *Run) advance(now time.Time) {
	if r.finished {
		return
	}
	if r.frozen() && !r.recovery.thaw(now) {
		return
	}
	if r.archive.seekSeed(now); r.archive.checkpoint == nil {
		r.tuner.begin()
		r.turnover.excuseAggregators()
		return
	}
	if r.supplier.supply(now); r.frozen() {
		return
	}
	r.schedule.windDown()
	r.schedule.openTurns(now)
	for r.exchange.closeTurn(now) || r.exchange.publish(now) {
		r.schedule.windDown()
		r.schedule.openTurns(now)
	}
	r.ownData.forgoLostSites()
	r.scorer.requestEvaluation(now) // which may want its version saved
	if r.archive.requestSave(now) {
		r.turnover.attendAll(now)
	}
	r.turnover.excuseAggregators()
}
