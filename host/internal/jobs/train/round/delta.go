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

// receive takes note of a sent turn, and has the aggregators fetch its delta.
// It reports whether the trainer is still in good standing.
func (r *Run) receive(p *part, sent bridge.Sent, busy float64, now time.Time) bool {
	t := p.trainer
	if earlier := t.part(sent.Turn - 1); earlier != nil && earlier.sent == nil {
		return true // out of order; a later report will list both
	}
	switch {
	case sent.Samples < 0 || sent.Samples > p.lot.Rows:
		r.refuse(t, fmt.Sprintf("it claims %d samples and was given %d", sent.Samples, p.lot.Rows), now)
		return false
	case p.turn.last && sent.Held > 0 && !r.stopped:
		r.refuse(t, "it still holds rows after the last turn", now)
		return false
	case len(sent.Stripes) != len(r.aggregators):
		r.refuse(t, fmt.Sprintf("it sent %d stripes for %d aggregators", len(sent.Stripes), len(r.aggregators)), now)
		return false
	}
	r.schedule.settle(p, sent)
	sent.Stripes = slices.Clone(sent.Stripes)
	for i := range sent.Stripes {
		sent.Stripes[i] = heldBy(sent.Stripes[i], t.worker)
	}
	p.sent, p.sentAt, p.turn.plan, t.movedAt = &sent, now, nil, now
	if t.last.turn == sent.Turn-1 && t.last.stint == t.stint && sent.Samples > 0 && finite(busy) {
		p.pause = max(now.Sub(t.last.at)-seconds(max(busy-t.last.busy, 0)), 1)
	}
	t.last = sending{sent.Turn, t.stint, now, busy}
	if p.weight = r.schedule.weigh(p); p.weight == 0 {
		p.arrivedAt = now
		p.approve()
		return true
	}
	p.delta = fmt.Sprintf("%s.%d.%d", t.id, t.stint, sent.Turn)
	p.norms = slices.Repeat([]float64{-1}, len(r.aggregators))
	r.schedule.deltas[p.delta] = p
	r.reorderAggregators()
	return true
}

// summarised takes in what one aggregator found in a delta.
func (r *Run) summarised(a *aggregator, s bridge.Summary, now time.Time) {
	p := r.schedule.deltas[s.ID]
	if p == nil || p.norms[a.stripe] >= 0 {
		return
	}
	a.movedAt = now
	r.books.tally.UpdateBytes += p.sent.Stripes[a.stripe].Size
	// The stripes' squares must also add up to a number.
	if s.Refusal == "" && !(finite(2*s.SquaredNorm*float64(len(p.norms))) && s.SquaredNorm >= 0) {
		s.Refusal = "its norm is not a number"
	}
	if s.Refusal != "" {
		r.refuse(p.trainer, s.Refusal, now)
		return
	}
	if p.norms[a.stripe] = s.SquaredNorm; slices.Contains(p.norms, -1) {
		return
	}
	p.arrivedAt = now
	p.trainer.upload = smooth(p.trainer.upload, now.Sub(p.sentAt))
	r.effects.Judgements = append(r.effects.Judgements, Judgement{
		Delta: p.delta, Sender: p.trainer.worker,
		Update: sdk.Update{Job: r.cfg.Name, Round: r.roundOf(p.turn.number), Samples: p.weight, Norm: p.norm()},
	})
}

// Judged takes in the validators' verdict on a delta. blame is false if they
// failed rather than objected.
func (r *Run) Judged(delta string, verdict error, blame bool, now time.Time) {
	switch p := r.schedule.deltas[delta]; {
	case p == nil || p.fit:
	case verdict == nil:
		p.approve()
	case blame:
		r.refuse(p.trainer, verdict.Error(), now)
	default:
		r.note("could not check the update of trainer %s: %v", p.trainer.worker, verdict)
		r.schedule.suspend(p.trainer, now)
	}
	r.advance(now)
}

func (p *part) approve() {
	p.fit = true
	p.turn.unfit--
}

func (p *part) norm() float64 {
	var squared float64
	for _, n := range p.norms {
		squared += n
	}
	return math.Sqrt(squared)
}

func (r *Run) clip(p *part) float64 {
	if norm := p.norm(); r.cfg.ClipNorm > 0 && norm > r.cfg.ClipNorm {
		return r.cfg.ClipNorm / norm
	}
	return 1
}

// heldBy says where a blob is. What a task claims about that is never believed.
func heldBy(b bridge.Blob, peers ...string) bridge.Blob {
	return bridge.Blob{Digest: b.Digest, Size: b.Size, Peers: peers}
}
