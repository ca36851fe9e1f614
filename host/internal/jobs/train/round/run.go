// Package round decides the course of a training run: who trains on which
// rows, which deltas count, when to save, and what to do when anyone is lost.
//
// A Run is a pure state machine. Events and the time go in; Effects and each
// member's Order come out. The protocol is described in package bridge.
package round

import (
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/ledger"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// Config is what stays the same throughout a run.
type Config struct {
	Name     string // the job's
	Self     string // the scheduler's peer id, which serves checkpoints
	Training bridge.Training

	Slices []Slice
	Test   []bridge.Blob
	Epochs int

	SamplesPerRound int64
	MinTrainers     int
	// Overlap is how many turns trainers may run ahead of the updates. It is
	// below Training.Fragments.
	Overlap int
	// Quorum is the part of a turn's samples after which Grace starts to run.
	Quorum float64
	Grace  time.Duration
	// Stall is how long a member may hold the run up without a sign of progress.
	Stall    time.Duration
	ClipNorm float64 // 0 for none

	EvaluateEvery   int // rounds; 0 for about ten times a run, as time allows
	CheckpointEvery time.Duration
}

// A Slice is one file of the training split.
type Slice struct {
	Rows int64
	Blob bridge.Blob
}

// Effects is what a run asks of the world around it.
type Effects struct {
	Ordered    []string    // members whose Order has changed
	Plans      []Plan      // answer each with Planned, unless the strategy fails
	Judgements []Judgement // answer each with Judged
	Commit     *Checkpoint // fetch and store it, then call Committed
	Evictions  []Eviction  // members to replace; the run has already let them go
	Result     *Result
	Measured   []Measurement
	Notes      []string // for the job's log
}

// An Eviction is a member that did its work badly or not at all.
type Eviction struct {
	Member, Reason string
}

// A Result is the finished model, on the trainer that scored it. Fetch it and
// call Finish, or have that member Leave so that another takes over.
type Result struct {
	Member string
	Files  map[string]bridge.Blob
}

// member is what trainers and aggregators have in common.
type member struct {
	id, worker string
	version    int // of the weights that it holds in this generation, or -1
	draining   bool
	excused    bool
	ordered    bool      // it is in effects.Ordered
	movedAt    time.Time // when it last made progress, or was last not needed
}

// A Run is one job's training.
type Run struct {
	cfg      Config
	replicas []string // the data nodes
	effects  Effects
	finished bool

	trainers    []*trainer // in order of joining, so that a run replays exactly
	trainerByID map[string]*trainer
	aggregators []*aggregator // by stripe; nil where one is missing
	staying     int           // trainers that are not draining
	active      int           // trainers that get a part in new turns
	seeder      *trainer

	checkpoint *Checkpoint // the last one committed; nil until there are first weights
	generation int
	serial     int // numbers plans and evaluations
	cadence    cadence
	timeline   []Span

	attempt
}

// attempt is all that a return to the checkpoint throws away.
type attempt struct {
	ledger *ledger.Ledger
	tally  Tally
	means  Means // of the current round

	turns   []*turn // open, and numbered from closed on
	closed  int     // turns whose accepted set is named
	version int     // turns whose update is published
	stepped []*turn // closed, and numbered from version on
	deltas  map[string]*part

	firstReady time.Time // when the first trainer could have started
	began      time.Time // when the first turn opened
	usedBefore int64     // samples that were counted by then
	closedAt   time.Time

	archive
	evaluation *evaluation
	scoredAt   int // the version of the last evaluation, or -1
	resultFrom *trainer
}

// New returns a run that starts from a checkpoint, or afresh if from is nil.
func New(cfg Config, from *Checkpoint) (*Run, error) {
	rows := make([]int64, len(cfg.Slices))
	for i, s := range cfg.Slices {
		rows[i] = s.Rows
	}
	r := &Run{cfg: cfg, trainerByID: map[string]*trainer{}, aggregators: make([]*aggregator, cfg.Training.Stripes)}
	r.ledger = ledger.New(rows, cfg.Epochs, cfg.Training.Seed)
	r.cfg.Training.Samples = r.ledger.Total()
	if from != nil {
		if _, err := r.ledger.Restore(from.Ledger); err != nil {
			return nil, fmt.Errorf("the checkpoint does not fit the dataset: %w", err)
		}
		if from.Version < 0 || from.Version > 0 && len(from.Stripes) != cfg.Training.Stripes {
			return nil, fmt.Errorf("the checkpoint has %d stripes of version %d, and the job %d aggregators", len(from.Stripes), from.Version, cfg.Training.Stripes)
		}
		r.checkpoint, r.generation = from.heldBy(cfg.Self), from.Generation
	}
	r.rewind()
	return r, nil
}

// Effects returns what the events since the last call have caused.
func (r *Run) Effects() Effects {
	out := r.effects
	r.effects = Effects{}
	out.Ordered = slices.DeleteFunc(out.Ordered, func(id string) bool {
		m := r.member(id)
		if m != nil {
			m.ordered = false
		}
		return m == nil
	})
	return out
}

// AddTrainer brings in a trainer, which gets work once it has caught up.
func (r *Run) AddTrainer(id, worker string, now time.Time) {
	t := &trainer{member: member{id: id, worker: worker, version: -1, movedAt: now}}
	r.trainers, r.trainerByID[id] = append(r.trainers, t), t
	r.staying++
	r.reorder(&t.member)
	r.advance(now)
}

// AddAggregator gives a stripe that has no aggregator to a new one.
func (r *Run) AddAggregator(id, worker string, now time.Time) {
	stripe := slices.Index(r.aggregators, nil)
	if stripe < 0 {
		r.effects.Evictions = append(r.effects.Evictions, Eviction{id, "every stripe already has an aggregator"})
		return
	}
	a := &aggregator{member: member{id: id, worker: worker, version: -1, movedAt: now}, stripe: stripe}
	r.aggregators[stripe] = a
	r.reorder(&a.member)
}

// Leave takes a member out. A trainer's rows are trained again by others. An
// aggregator takes a stripe of the weights with it, so the run returns to its
// checkpoint.
func (r *Run) Leave(id string, now time.Time) {
	r.remove(id)
	r.advance(now)
}

func (r *Run) remove(id string) {
	if t := r.trainerByID[id]; t != nil {
		r.removeTrainer(t)
	} else if a := r.aggregator(id); a != nil {
		r.aggregators[a.stripe] = nil
		if r.checkpoint != nil && r.resultFrom == nil && !r.finished && (a.version >= 0 || !r.began.IsZero()) {
			if !a.excused {
				r.note("lost an aggregator; returning to the checkpoint of round %d", r.checkpoint.Tally.Rounds)
			}
			r.rewind()
		}
	}
}

// Drain has a member hand in what it has done, and then excuses it.
func (r *Run) Drain(id string, now time.Time) {
	m := r.member(id)
	if m == nil || m.draining {
		return
	}
	m.draining = true
	if t := r.trainerByID[id]; t != nil {
		r.staying--
		r.wrapUp(t)
	} else {
		for _, t := range r.trainers {
			r.wrapUp(t)
		}
	}
	r.advance(now)
}

// Excused reports whether a member has been told that it may exit.
func (r *Run) Excused(id string) bool {
	m := r.member(id)
	return m != nil && (m.excused || r.finished)
}

// Report takes in what a member says of itself.
func (r *Run) Report(id string, report bridge.Report, now time.Time) {
	if t := r.trainerByID[id]; t != nil && report.Trainer != nil {
		r.trainerReported(t, report, now)
	} else if a := r.aggregator(id); a != nil && report.Aggregator != nil && report.Generation == r.generation {
		r.aggregatorReported(a, report, now)
	}
	r.advance(now)
}

// SetReplicas names the data nodes that hold the dataset.
func (r *Run) SetReplicas(peers []string) {
	if !slices.Equal(peers, r.replicas) {
		r.replicas = peers
		r.reorderAll()
	}
}

// Pardon says that the trainers are not to blame for standing still until now,
// as when there is no data node.
func (r *Run) Pardon(now time.Time) {
	for _, t := range r.trainers {
		t.movedAt = now
	}
}

// TickEvery is how often Tick should be called.
const TickEvery = 50 * time.Millisecond

// Tick does what time alone brings about. It is the only event whose cost
// grows with the number of trainers without a turn having ended.
func (r *Run) Tick(now time.Time) {
	r.evictStalled(now)
	for _, t := range r.trainers {
		r.attend(t, now)
	}
	r.enforceGrace(now)
	r.revise(now)
	r.advance(now)
}

// Finish tells every member that the run is over.
func (r *Run) Finish() {
	r.finished = true
	r.reorderAll()
}

// advance takes every step that has become possible.
func (r *Run) advance(now time.Time) {
	if r.finished {
		return
	}
	if r.checkpoint == nil {
		r.seekSeed()
		r.excuseAggregators()
		return
	}
	r.openTurns(now)
	for r.closeTurn(now) || r.publish(now) {
		r.openTurns(now)
	}
	r.requestSave(now)
	r.requestEvaluation(now)
	r.excuseAggregators()
}

// rewind starts a new generation from the checkpoint.
func (r *Run) rewind() {
	from := r.checkpoint
	if from == nil {
		from = &Checkpoint{}
	}
	restored, err := r.ledger.Restore(from.Ledger)
	if err != nil {
		panic(err) // New checked it, or this ledger made it
	}
	r.generation++
	r.attempt = attempt{
		ledger: restored, tally: from.Tally.clone(), closed: from.Version, version: from.Version,
		deltas: map[string]*part{}, scoredAt: -1,
		archive: archive{floor: from.Version, snapshot: from.start()},
	}
	if from.Version > 0 {
		r.scoredAt = from.Version
	}
	r.active = 0
	for _, t := range r.trainers {
		t.version, t.start, t.parts, t.active, t.acknowledged = -1, nil, nil, false, false
		t.stint++
	}
	for _, a := range r.aggregators {
		if a != nil {
			a.version, a.updates, a.saved = -1, nil, nil
		}
	}
	r.reorderAll()
}

func (r *Run) member(id string) *member {
	if t := r.trainerByID[id]; t != nil {
		return &t.member
	}
	if a := r.aggregator(id); a != nil {
		return &a.member
	}
	return nil
}

func (r *Run) evict(m *member, reason string) {
	r.effects.Evictions = append(r.effects.Evictions, Eviction{m.id, reason})
	r.remove(m.id)
}

func (r *Run) note(format string, args ...any) {
	r.effects.Notes = append(r.effects.Notes, fmt.Sprintf(format, args...))
}
