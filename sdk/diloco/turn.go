package diloco

import (
	"context"
	"math"
	"os"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// A turn is the one that a trainer has in hand, or sent last.
type turn struct {
	number int
	done   int64
	sent   bool

	// Each metric's sum over the rows that had it, and the number of those.
	sums, rows map[string]float64
}

func (t *turn) count(rows int, m Metrics) {
	t.done += int64(rows)
	if t.sums == nil {
		t.sums, t.rows = make(map[string]float64), make(map[string]float64)
	}
	for name, mean := range m {
		t.sums[name] += mean * float64(rows)
		t.rows[name] += float64(rows)
	}
}

func (t *turn) means() Metrics {
	means := make(Metrics)
	for name, sum := range t.sums {
		means[name] = sum / t.rows[name]
	}
	return means
}

// finite returns the metrics that JSON can carry, and the names of the others.
func (m Metrics) finite() (kept Metrics, others []string) {
	kept = make(Metrics)
	for name, v := range m {
		if !math.IsNaN(v) && !math.IsInf(v, 0) {
			kept[name] = v
		} else {
			others = append(others, name)
		}
	}
	slices.Sort(others)
	return kept, others
}

// A pace measures how fast a trainer gets through its batches.
type pace struct {
	busy             time.Duration
	samples, seconds float64 // of late
}

// count fades the past over about half a second, or five batches if they take
// longer: enough to smooth jitter, and to notice a slowdown within a turn.
func (p *pace) count(rows int, took time.Duration) {
	keep := max(0.8, 1-2*took.Seconds())
	p.busy += took
	p.samples = keep*p.samples + float64(rows)
	p.seconds = keep*p.seconds + took.Seconds()
}

func (p *pace) rate() float64 {
	if p.seconds == 0 {
		return 0
	}
	return p.samples / p.seconds
}

// current returns the turn to work on, and takes it in hand if it is new.
func (t *trainer) current(o bridge.Order) (bridge.Turn, error) {
	if t.holds.version < 0 || t.holds.mustLoad(o) {
		return bridge.Turn{}, errNotYet
	}
	for _, listed := range o.Trainer.Turns {
		if listed.Number < t.turn.number || listed.Number == t.turn.number && t.turn.sent {
			continue
		}
		if listed.Needs > t.holds.version {
			break
		}
		if listed.Number != t.turn.number {
			t.turn, t.unreported = turn{number: listed.Number}, true
		}
		return listed, nil
	}
	return bridge.Turn{}, errNotYet
}

// inTurn reports whether the trainer has begun a listed turn and not sent it.
func (t *trainer) inTurn(o bridge.Order) bool {
	for _, listed := range o.Trainer.Turns {
		if listed.Number == t.turn.number {
			return t.turn.done > 0 && !t.turn.sent
		}
	}
	return false
}

// train does one batch.
func (t *trainer) train(o bridge.Order) error {
	listed, err := t.current(o)
	if err != nil {
		return err
	}
	began := time.Now()
	batch, err := t.rows.take(listed.Ranges, t.turn.done, min(o.Training.BatchSize, listed.Samples-t.turn.done))
	if err != nil {
		return err
	}
	// The other trainers are assumed to be as far through their shares.
	done := float64(listed.Before) + float64(listed.Total)*float64(t.turn.done)/float64(listed.Samples)
	batch.Progress = min(1, done/float64(max(o.Training.Samples, 1)))
	metrics, err := t.model.Step(batch)
	if err != nil {
		return err
	}
	t.turn.count(batch.Rows, metrics)
	t.pace.count(batch.Rows, time.Since(began))
	t.unreported = true
	return nil
}

// send publishes the delta of a turn that has had its samples.
func (t *trainer) send(ctx context.Context, o bridge.Order) error {
	listed, err := t.current(o)
	if err != nil || t.turn.done < listed.Samples {
		return errNotYet
	}
	sent := bridge.Sent{Turn: listed.Number, Samples: t.turn.done}
	sent.Metrics, sent.NotFinite = t.turn.means().finite()
	for stripe := range t.replica.stripes {
		blob, err := t.publish(ctx, func(f *os.File) error { return t.replica.writeDelta(f, listed.Number, stripe) })
		if err != nil {
			return err
		}
		sent.Stripes = append(sent.Stripes, blob)
	}
	t.sent, t.turn.sent = append(t.sent, sent), true
	return nil
}
