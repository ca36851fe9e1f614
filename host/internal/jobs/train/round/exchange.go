package round

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A Judgement asks the validators about one delta.
type Judgement struct {
	Delta  string
	Sender string
	Update sdk.Update
}

// An exchange takes each turn from its deltas to its update: it has them fetched
// and judged, closes the turn, and publishes what the aggregators make of it.
type exchange struct {
	*roster
	schedule *schedule
	books    *books
	tuner    *tuner
	archive  *archive
	recovery *recovery
	turnover *turnover
}

// receive takes note of a sent turn, and has the aggregators fetch its delta.
// It reports whether the trainer is still in good standing.
func (x *exchange) receive(p *part, sent bridge.Sent, busy float64, now time.Time) bool {
	t := p.trainer
	if earlier := t.part(sent.Turn - 1); earlier != nil && earlier.sent == nil {
		return true // out of order; a later report will list both
	}
	switch {
	case sent.Samples < 0 || sent.Samples > p.lot.Rows:
		x.turnover.refuse(t, fmt.Sprintf("it claims %d samples and was given %d", sent.Samples, p.lot.Rows), now)
		return false
	case p.turn.last && sent.Held > 0 && !x.stopped:
		x.turnover.refuse(t, "it still holds rows after the last turn", now)
		return false
	case len(sent.Stripes) != len(x.aggregators):
		x.turnover.refuse(t, fmt.Sprintf("it sent %d stripes for %d aggregators", len(sent.Stripes), len(x.aggregators)), now)
		return false
	}
	x.schedule.settle(p, sent)
	sent.Stripes = slices.Clone(sent.Stripes)
	for i := range sent.Stripes {
		sent.Stripes[i] = heldBy(sent.Stripes[i], t.worker)
	}
	p.sent, p.sentAt, p.turn.plan, t.movedAt = &sent, now, nil, now
	p.pause = t.endLap(sent.Turn, busy, now)
	if p.weight = x.schedule.weigh(p); p.weight == 0 {
		p.arrivedAt = now
		p.approve(now)
		return true
	}
	p.delta = fmt.Sprintf("%s.%d.%d", t.id, t.stint, sent.Turn)
	p.norms = slices.Repeat([]float64{-1}, len(x.aggregators))
	x.schedule.deltas[p.delta] = p
	x.reorderAggregators()
	return true
}

// summarised takes in what one aggregator found in a delta.
func (x *exchange) summarised(a *aggregator, s bridge.Summary, now time.Time) {
	p := x.schedule.deltas[s.ID]
	if p == nil || p.norms[a.stripe] >= 0 {
		return
	}
	a.movedAt = now
	x.books.tally.UpdateBytes += p.sent.Stripes[a.stripe].Size
	// The stripes' squares must also add up to a number.
	if s.Refusal == "" && !(finite(2*s.SquaredNorm*float64(len(p.norms))) && s.SquaredNorm >= 0) {
		s.Refusal = "its norm is not a number"
	}
	if s.Refusal != "" {
		x.turnover.refuse(p.trainer, s.Refusal, now)
		return
	}
	if p.norms[a.stripe] = s.SquaredNorm; slices.Contains(p.norms, -1) {
		return
	}
	p.arrivedAt = now
	p.trainer.upload = smooth(p.trainer.upload, now.Sub(p.sentAt))
	x.effects.Judgements = append(x.effects.Judgements, Judgement{
		Delta: p.delta, Sender: p.trainer.worker,
		Update: sdk.Update{Job: x.cfg.Name, Round: x.roundOf(p.turn.number), Samples: p.weight, Norm: p.norm()},
	})
}

// Judged takes in the validators' verdict on a delta. blame is false if they
// failed rather than objected.
func (r *Run) Judged(delta string, verdict error, blame bool, now time.Time) {
	switch p := r.schedule.deltas[delta]; {
	case p == nil || p.fit():
	case verdict == nil:
		p.approve(now)
	case blame:
		r.turnover.refuse(p.trainer, verdict.Error(), now)
	default:
		r.note("could not check the update of trainer %s: %v", p.trainer.worker, verdict)
		r.schedule.suspend(p.trainer, now)
	}
	r.advance(now)
}

func (p *part) approve(now time.Time) {
	p.fitAt = now
	p.turn.unfit--
}

func (p *part) fit() bool { return !p.fitAt.IsZero() }

func (p *part) norm() float64 {
	var squared float64
	for _, n := range p.norms {
		squared += n
	}
	return math.Sqrt(squared)
}

func (x *exchange) clip(p *part) float64 {
	if norm := p.norm(); x.cfg.ClipNorm > 0 && norm > x.cfg.ClipNorm {
		return x.cfg.ClipNorm / norm
	}
	return 1
}

// closeTurn names the accepted set of the oldest turn, if all of it is in.
func (x *exchange) closeTurn(now time.Time) bool {
	if len(x.schedule.open) == 0 || !x.schedule.open[0].live || x.schedule.open[0].unfit > 0 {
		return false
	}
	t := x.schedule.open[0]
	x.schedule.open, x.schedule.stepped = x.schedule.open[1:], append(x.schedule.stepped, t)
	x.schedule.closed++
	x.schedule.closedAt = now
	t.beginExchange(x.cfg.Overlap, now)
	t.step = bridge.Step{Turn: t.number, Outer: x.tuner.outerStep()}
	if t.last && t.step.Outer != nil {
		t.step.Outer = &bridge.Outer{Rate: t.step.Outer.Rate} // a few batches are no reason for another round's worth of momentum
	}
	settings, before := x.tuner.settings(t.length), x.schedule.ledger.Used()
	for _, p := range t.parts {
		if p.scale = x.clip(p); p.weight > 0 {
			t.step.Accepted = append(t.step.Accepted, bridge.Accepted{ID: p.delta, Samples: p.weight, Scale: p.scale})
		}
		x.books.count(p)
		// The oldest part's rows have now reached every fragment.
		if tr := p.trainer; t.number-tr.parts[0].turn.number >= x.cfg.Training.Fragments-1 {
			if lot := &tr.parts[0].lot; lot.Rows > 0 {
				x.books.tally.Samples[tr.worker] += lot.Rows
				x.schedule.ledger.Use(lot)
				tr.strikes, tr.misses, tr.counted = 0, 0, true
			}
			tr.parts = tr.parts[1:]
		}
	}
	if x.schedule.closed%x.cfg.Training.Fragments == 0 || x.schedule.trained() {
		if metrics := x.books.endRound(settings, now); metrics != nil {
			x.tuner.watchLoss(metrics, t)
		}
	}
	x.books.watchWeights(t, before)
	x.books.watchLosses(t)
	x.recovery.mark()
	x.reorderAggregators()
	return true
}

// publish hands the next update to the trainers, once every stripe of it exists.
func (x *exchange) publish(now time.Time) bool {
	if len(x.schedule.stepped) == 0 {
		return false
	}
	update := bridge.Update{Turn: x.schedule.version}
	var size int64
	var merged float64
	for _, a := range x.aggregators {
		if a == nil {
			return false
		}
		stripe, ok := a.updates[x.schedule.version]
		if !ok {
			return false
		}
		update.Stripes = append(update.Stripes, stripe.Blob)
		size, merged = size+stripe.Blob.Size, merged+stripe.SquaredNorm
	}
	for _, a := range x.aggregators {
		delete(a.updates, x.schedule.version)
	}
	for _, p := range x.schedule.stepped[0].parts {
		delete(x.schedule.deltas, p.delta)
	}
	x.books.tally.UpdateBytes += size * int64(len(x.schedule.stepped[0].parts))
	x.tuner.published(x.schedule.stepped[0], merged, now)
	x.schedule.stepped = x.schedule.stepped[1:]
	x.archive.updates, x.schedule.publishedAt = append(x.archive.updates, update), now
	x.schedule.version++
	// The books of this version were copied before its update was known.
	for _, c := range append(slices.Clip(x.recovery.marks), x.archive.saving) {
		if c != nil && c.Version == x.schedule.version {
			c.Tally.UpdateBytes, c.Tally.Tuning.Outer = x.books.tally.UpdateBytes, x.books.tally.Tuning.Outer
		}
	}
	x.archive.raiseFloor(size)
	x.turnover.attendAll(now)
	x.reorderAll()
	return true
}

// heldBy says where a blob is. What a task claims about that is never believed.
func heldBy(b bridge.Blob, peers ...string) bridge.Blob {
	return bridge.Blob{Digest: b.Digest, Size: b.Size, Peers: peers}
}
