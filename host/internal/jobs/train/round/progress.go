package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
)

// Progress is where a run stands.
type Progress struct {
	Tally
	Used, Total int64
	Generation  int
	Saved       int           // the round of the checkpoint
	Left        time.Duration // 0 if there is no telling
	Settings    Settings
	Warnings    []string
}

// Progress returns where the run stands.
func (r *Run) Progress() Progress {
	p := Progress{Tally: r.books.tally.clone(), Used: r.schedule.ledger.Used(), Total: r.schedule.ledger.Total(), Generation: r.generation}
	p.Settings, p.Warnings = r.tuner.latest(), r.tuner.warnings
	if r.archive.checkpoint != nil {
		p.Saved = r.archive.checkpoint.Tally.Rounds
	}
	if done := p.Used - r.schedule.usedBefore; done > 0 && !r.stopped && !r.schedule.began.IsZero() {
		p.Left = seconds(r.schedule.closedAt.Sub(r.schedule.began).Seconds() * float64(p.Total-p.Used) / float64(done))
	}
	return p
}

// Used returns the samples that are counted in the model.
func (r *Run) Used() int64 { return r.schedule.ledger.Used() }

// Counted reports whether some of a trainer's rows are in the model.
func (r *Run) Counted(id string) bool {
	t := r.trainerByID[id]
	return t != nil && t.counted
}

// Trained reports whether every row is counted, or the run has been stopped short of that.
func (r *Run) Trained() bool { return r.schedule.trained() }

// Collecting reports whether the finished model is on its way.
func (r *Run) Collecting() bool { return r.scorer.resultFrom != nil }

// Saved reports whether the run is at rest, with nothing to lose.
func (r *Run) Saved() bool { return r.archive.saved() }

// Loading reports whether a participant has yet to get the weights.
func (r *Run) Loading(id string) bool {
	m := r.participant(id)
	return m != nil && m.phase < working
}

// A Muster describes the model and the trainers, for whoever places aggregators.
type Muster struct {
	Bytes         int64 // of the model; 0 until there is one
	Stored        bool  // the first weights have reached the scheduler
	Building, Old bool  // some trainer is
}

// Muster describes the run as it stands.
func (r *Run) Muster() Muster {
	m := Muster{Stored: r.archive.stored}
	if c := r.archive.checkpoint; c != nil {
		m.Bytes = c.Base.Weights.Size
	}
	for _, t := range r.trainers {
		m.Building, m.Old = m.Building || t.phase == building, m.Old || t.old()
	}
	return m
}

// Timeline returns the latest spans.
func (r *Run) Timeline() []Span {
	return slices.Clone(r.books.timeline[max(0, len(r.books.timeline)-maxSpans):])
}

// Coverage describes the slices of the oldest unfinished epoch.
func (r *Run) Coverage(width int) (epoch int, cells []ledger.Cell) {
	return r.schedule.ledger.Coverage(width)
}
