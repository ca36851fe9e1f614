package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/ledger"
)

// Progress is where a run stands.
type Progress struct {
	Tally
	Used, Total int64
	Generation  int
	Saved       int           // the round of the checkpoint
	Left        time.Duration // 0 if there is no telling
}

// Progress returns where the run stands.
func (r *Run) Progress() Progress {
	p := Progress{Tally: r.tally.clone(), Used: r.ledger.Used(), Total: r.ledger.Total(), Generation: r.generation}
	if r.checkpoint != nil {
		p.Saved = r.checkpoint.Tally.Rounds
	}
	if done := p.Used - r.usedBefore; done > 0 && !r.began.IsZero() {
		p.Left = seconds(r.closedAt.Sub(r.began).Seconds() * float64(p.Total-p.Used) / float64(done))
	}
	return p
}

// Used returns the samples that are counted in the model.
func (r *Run) Used() int64 { return r.ledger.Used() }

// Saved reports whether the run is at rest, with nothing to lose.
func (r *Run) Saved() bool {
	return r.settled() && (r.checkpoint == nil || r.checkpoint.Version == r.version)
}

// Timeline returns the latest spans.
func (r *Run) Timeline() []Span { return slices.Clone(r.timeline[max(0, len(r.timeline)-maxSpans):]) }

// Coverage describes the slices of the oldest unfinished epoch.
func (r *Run) Coverage(width int) (epoch int, cells []ledger.Cell) { return r.ledger.Coverage(width) }
