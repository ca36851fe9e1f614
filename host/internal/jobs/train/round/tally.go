package round

import (
	"maps"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/means"
)

const maxSpans = 2048

// A Tally is what a run has achieved. It is part of the checkpoint, so work
// that is lost is not counted either.
type Tally struct {
	Rounds      int                `json:"rounds"`
	Samples     map[string]int64   `json:"samples"` // by worker
	UpdateBytes int64              `json:"update_bytes"`
	Busy        float64            `json:"busy"`            // seconds that trainers computed
	Present     float64            `json:"present"`         // seconds that they could have
	Metrics     map[string]float64 `json:"metrics"`         // the latest value of each
	Still       int64              `json:"still,omitempty"` // samples that have changed no weight; -1 once any has
	Lost        int64              `json:"lost,omitempty"`  // the latest losses that were not finite
	Tuning      tuning             `json:"tuning,omitzero"`
	// History grows with every round, so whoever stores checkpoints keeps it
	// beside them, and writes each point once.
	History []Point `json:"-"`
}

// clone shares the history, which only ever grows at its end.
func (t Tally) clone() Tally {
	c := t
	c.Samples, c.Metrics, c.History = map[string]int64{}, map[string]float64{}, slices.Clip(t.History)
	maps.Copy(c.Samples, t.Samples)
	maps.Copy(c.Metrics, t.Metrics)
	return c
}

// A Point is the metrics of one round, or of one evaluation.
type Point struct {
	Round    int                `json:"round"`
	Samples  int64              `json:"samples"`
	Time     time.Time          `json:"time"`
	Metrics  map[string]float64 `json:"metrics"`
	Settings Settings           `json:"settings,omitzero"` // of a round
	Version  int                `json:"version,omitempty"` // of the weights that it describes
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

// books are a run's figures.
type books struct {
	*roster
	schedule *schedule

	tally    Tally
	round    means.Means // the metrics of the current one
	timeline []Span
}

// count adds an accepted part to the metrics and the timeline.
func (b *books) count(p *part) {
	t, round := p.trainer, b.roundOf(p.turn.number)
	if p.quota == 0 {
		t.idle++
		return
	}
	t.idle = 0
	b.tally.Rounds = round
	b.round.Add(p.sent.Metrics, float64(p.quota))
	for _, name := range p.sent.NotFinite {
		delete(b.tally.Metrics, name) // an earlier value would pass for the present one
	}
	if len(p.sent.Metrics) <= means.MaxMetrics {
		b.effects.Measured = append(b.effects.Measured, Measurement{t.worker, round, p.sent.Metrics})
	}
	if len(b.timeline) >= 2*maxSpans {
		b.timeline = slices.Clone(b.timeline[maxSpans:])
	}
	// In a short turn, the first report may come only with the delta.
	began := p.beganAt
	if t.rate > 0 && (began.IsZero() || !began.Before(p.sentAt)) {
		began = latest(p.sentAt.Add(-seconds(float64(p.quota)/t.rate)), p.turn.liveAt)
	}
	b.timeline = append(b.timeline, Span{t.worker, round, p.quota, began, p.sentAt, p.arrivedAt})
}

// endRound returns the round's metrics, or nil if it had no samples.
func (b *books) endRound(settings Settings, now time.Time) map[string]float64 {
	if b.round == nil {
		return nil
	}
	metrics := b.round.Values("")
	b.plot(Point{Round: b.tally.Rounds, Samples: b.schedule.ledger.Used(), Time: now, Metrics: metrics, Settings: settings, Version: b.schedule.closed})
	b.round = nil
	return metrics
}

func (b *books) plot(p Point) {
	b.tally.History = append(b.tally.History, p)
	if len(b.tally.Metrics) > 4*means.MaxMetrics {
		clear(b.tally.Metrics) // a trainer makes up new names in every round
	}
	maps.Copy(b.tally.Metrics, p.Metrics)
	b.effects.Measured = append(b.effects.Measured, Measurement{Round: p.Round, Metrics: p.Metrics})
}

// clock adds up how much of its time in the run a trainer has spent computing.
func (b *books) clock(t *trainer, busy float64, now time.Time) {
	if !finite(busy) || busy < t.busy {
		return
	}
	if !b.schedule.began.IsZero() && !b.schedule.trained() && t.rate > 0 && !t.reportedAt.IsZero() {
		b.tally.Present += now.Sub(latest(t.reportedAt, b.schedule.began)).Seconds()
		b.tally.Busy = min(b.tally.Busy+busy-t.busy, 2*b.tally.Present)
	}
	t.busy, t.reportedAt = busy, now
}
