package round

import (
	"maps"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/ledger"
)

const (
	maxMetrics    = 64
	maxMetricName = 128
	maxSpans      = 2048
)

// A Tally is what a run has achieved. It is part of the checkpoint, so work
// that is lost is not counted either.
type Tally struct {
	Rounds      int              `json:"rounds"`
	Samples     map[string]int64 `json:"samples"` // by worker
	UpdateBytes int64            `json:"update_bytes"`
	Busy        float64          `json:"busy"`    // seconds that trainers computed
	Present     float64          `json:"present"` // seconds that they could have
	History     []Point          `json:"history"`
}

// clone shares the history, which only ever grows at its end.
func (t Tally) clone() Tally {
	samples := make(map[string]int64, len(t.Samples))
	maps.Copy(samples, t.Samples)
	t.Samples, t.History = samples, slices.Clip(t.History)
	return t
}

// A Point is the metrics of one round, or of one evaluation.
type Point struct {
	Round   int                `json:"round"`
	Samples int64              `json:"samples"`
	Time    time.Time          `json:"time"`
	Metrics map[string]float64 `json:"metrics"`
}

// A Measurement is one trainer's metrics, or with no Worker those of the run.
type Measurement struct {
	Worker  string
	Round   int
	Metrics map[string]float64
}

// A Span is one trainer's part in one turn: it computed from Began, sent from
// Sent, and waited from Arrived until its next span.
type Span struct {
	Worker  string    `json:"peer_id"`
	Round   int       `json:"round"`
	Samples int64     `json:"samples"`
	Began   time.Time `json:"began"`
	Sent    time.Time `json:"sent"`
	Arrived time.Time `json:"arrived"`
}

// Means are averages of metrics, weighted by samples.
type Means map[string]struct{ sum, weight float64 }

// Add counts values with that weight. It drops names past the limits.
func (m *Means) Add(values map[string]float64, weight float64) {
	if *m == nil {
		*m = Means{}
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		mean, known := (*m)[name]
		mean.sum += values[name] * weight
		mean.weight += weight
		if finite(mean.sum) && len(name) <= maxMetricName && (known || len(*m) < maxMetrics) {
			(*m)[name] = mean
		}
	}
}

// Values returns the averages, with prefix before each name.
func (m Means) Values(prefix string) map[string]float64 {
	out := make(map[string]float64, len(m))
	for name, mean := range m {
		out[prefix+name] = mean.sum / mean.weight
	}
	return out
}

// record adds an accepted part to the metrics and the timeline.
func (r *Run) record(p *part) {
	t, round := p.trainer, r.roundOf(p.turn.number)
	if p.quota == 0 {
		t.idle++
		return
	}
	t.idle = 0
	r.tally.Rounds = round
	r.means.Add(p.sent.Metrics, float64(p.quota))
	if len(p.sent.Metrics) <= maxMetrics {
		r.effects.Measured = append(r.effects.Measured, Measurement{t.worker, round, p.sent.Metrics})
	}
	if len(r.timeline) >= 2*maxSpans {
		r.timeline = slices.Clone(r.timeline[maxSpans:])
	}
	r.timeline = append(r.timeline, Span{t.worker, round, p.quota, p.beganAt, p.sentAt, p.arrivedAt})
}

func (r *Run) endRound(now time.Time) {
	if r.means != nil {
		r.plot(Point{Round: r.tally.Rounds, Samples: r.ledger.Used(), Time: now, Metrics: r.means.Values("")})
		r.means = nil
	}
}

func (r *Run) plot(p Point) {
	r.tally.History = append(r.tally.History, p)
	r.effects.Measured = append(r.effects.Measured, Measurement{Round: p.Round, Metrics: p.Metrics})
}

// clock adds up how much of its time in the run a trainer has spent computing.
func (r *Run) clock(t *trainer, busy float64, now time.Time) {
	if !finite(busy) || busy < t.busy {
		return
	}
	if !r.began.IsZero() && !r.Trained() && t.rate > 0 && !t.reportedAt.IsZero() {
		r.tally.Present += now.Sub(latest(t.reportedAt, r.began)).Seconds()
		r.tally.Busy = min(r.tally.Busy+busy-t.busy, 2*r.tally.Present)
	}
	t.busy, t.reportedAt = busy, now
}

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
