package round

import (
	"maps"
	"slices"
	"time"
)

const maxSpans = 2048

// A Tally is what a run has achieved. It is part of the checkpoint, so work
// that is lost is not counted either.
type Tally struct {
	Rounds      int                `json:"rounds"`
	Samples     map[string]int64   `json:"samples"` // by worker
	UpdateBytes int64              `json:"update_bytes"`
	Busy        float64            `json:"busy"`    // seconds that trainers computed
	Present     float64            `json:"present"` // seconds that they could have
	Metrics     map[string]float64 `json:"metrics"` // the latest value of each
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
	// In a short turn, the first report may come only with the delta.
	began := p.beganAt
	if t.rate > 0 && (began.IsZero() || !began.Before(p.sentAt)) {
		began = latest(p.sentAt.Add(-seconds(float64(p.quota)/t.rate)), p.turn.liveAt)
	}
	r.timeline = append(r.timeline, Span{t.worker, round, p.quota, began, p.sentAt, p.arrivedAt})
}

func (r *Run) endRound(now time.Time) {
	if r.means != nil {
		r.plot(Point{Round: r.tally.Rounds, Samples: r.ledger.Used(), Time: now, Metrics: r.means.Values("")})
		r.means = nil
	}
}

func (r *Run) plot(p Point) {
	r.tally.History = append(r.tally.History, p)
	if len(r.tally.Metrics) > 4*maxMetrics {
		clear(r.tally.Metrics) // a trainer makes up new names in every round
	}
	maps.Copy(r.tally.Metrics, p.Metrics)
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
