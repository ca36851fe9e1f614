package round

import (
	"fmt"
	"slices"
	"time"
)

// A phase is a stage of a participant's life. An aggregator begins at loading.
type phase int

const (
	building  phase = iota // a trainer that has yet to report: its script is making the model
	resetting              // a trainer that has yet to report its stint, and has no parts
	loading                // catching up with the weights, or sitting out a suspension; it has no parts
	working                // it holds weights, and has a part in each new turn or steps its stripe
	excused                // told to exit; it never works again
)

// participant is what trainers and aggregators have in common.
type participant struct {
	id, worker string
	phase      phase
	version    int       // of the weights that it holds in this generation, or -1
	draining   bool      // its worker wants to leave; it is excused once that loses nothing
	ordered    bool      // it is in effects.Ordered
	level      int       // of package bridge that its task speaks; 0 until it has reported
	movedAt    time.Time // when it last made progress, or was last not needed
	fetchedAt  time.Time // when its downloads last moved
}

// old reports whether m's task is of the first release. Such a task takes its
// weights from a checkpoint on the scheduler, and cannot give them to others.
func (m *participant) old() bool { return m.level == 1 }

func (m *participant) modern() bool { return m.level > 1 }

// A roster is who takes part in a run, and what they have yet to be told.
type roster struct {
	cfg        Config
	effects    Effects
	generation int // counts from the start of the job
	wire       int // the generation as tasks know it, which no other scheduler's life has used
	stints     int
	stopped    bool // it is to end without its remaining rows
	finished   bool
	metOld     bool      // a task of the first release has taken part
	picking    bool      // this generation exchanges topk/2
	frozenAt   time.Time // if it is not zero, the run stands still until it knows where to go on from

	trainers      []*trainer // in order of joining, so that a run replays exactly
	trainerByID   map[string]*trainer
	aggregators   []*aggregator // by stripe; nil where one is missing
	stripeWorkers []string      // the worker that last had each stripe
	staying       int           // trainers that are not draining
	active        int           // trainers that are working
}

// become is the one place where a phase changes.
func (r *roster) become(m *participant, p phase) {
	if m.phase == excused {
		return
	}
	if r.trainerByID[m.id] != nil && m.phase == working {
		r.active--
	}
	if m.phase = p; r.trainerByID[m.id] != nil && p == working {
		r.active++
	}
}

func (r *roster) setStripes(n int) {
	r.cfg.Training.Stripes, r.aggregators, r.stripeWorkers = n, make([]*aggregator, n), make([]string, n)
}

// newStint disowns whatever a trainer has in hand.
func (r *roster) newStint(t *trainer) {
	r.stints++
	t.stint = r.unique(r.stints)
	r.become(&t.participant, min(t.phase, resetting))
}

// unique numbers something apart from all that tasks may remember from before a restart.
func (r *roster) unique(n int) int { return int(r.cfg.Incarnation)<<10 + n }

// chooseCodec has topk's second format stand in for it, if every task can read
// that and the run may set the outer steps that it needs. No turn may have begun.
func (r *roster) chooseCodec() {
	r.picking = r.cfg.Training.Codec == "topk" && r.cfg.Auto.Outer && !r.metOld
}

// guarded reports whether the job expects some of its trainers to be hostile.
func (r *roster) guarded() bool { return r.cfg.ClipNorm > 0 || r.robust() }

func (r *roster) robust() bool {
	return r.cfg.Training.Aggregation != "mean" && r.cfg.Training.Aggregation != ""
}

func (r *roster) frozen() bool { return !r.frozenAt.IsZero() }

func (r *roster) participant(id string) *participant {
	if t := r.trainerByID[id]; t != nil {
		return &t.participant
	}
	if a := r.aggregator(id); a != nil {
		return &a.participant
	}
	return nil
}

func (r *roster) mayExit(m *participant) bool { return m.phase == excused || r.finished }

func (r *roster) note(format string, args ...any) {
	r.effects.Notes = append(r.effects.Notes, fmt.Sprintf(format, args...))
}

func (r *roster) reorder(m *participant) {
	if !m.ordered {
		m.ordered = true
		r.effects.Ordered = append(r.effects.Ordered, m.id)
	}
}

func (r *roster) reorderAggregators() {
	for _, a := range r.aggregators {
		if a != nil {
			r.reorder(&a.participant)
		}
	}
}

func (r *roster) reorderAll() {
	r.reorderAggregators()
	for _, t := range r.trainers {
		r.reorder(&t.participant)
	}
}

func (r *roster) aggregatorsReady() bool {
	return !slices.ContainsFunc(r.aggregators, func(a *aggregator) bool { return a == nil || a.phase != working })
}

func (r *roster) aggregator(id string) *aggregator {
	for _, a := range r.aggregators {
		if a != nil && a.id == id {
			return a
		}
	}
	return nil
}

// paused reports whether the run lacks the participants to go on.
func (r *roster) paused() bool {
	return r.staying < r.cfg.MinTrainers ||
		slices.ContainsFunc(r.aggregators, func(a *aggregator) bool { return a == nil || a.draining })
}

// roundOf counts from 1, as people do.
func (r *roster) roundOf(turn int) int { return turn/r.cfg.Training.Fragments + 1 }
