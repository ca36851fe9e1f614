package round

import (
	"slices"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// Order returns what a participant should be doing now.
func (r *Run) Order(id string) bridge.Order {
	order := bridge.Order{Generation: r.wire, Training: r.cfg.Training}
	order.Training.Samples, order.Level = r.schedule.ledger.Total(), bridge.Level
	m := r.participant(id)
	if m == nil {
		return order
	}
	if order.Base = r.archive.baseFor(m); m.modern() {
		if order.Keep = r.keep; r.picking {
			order.Training.Codec = "topk/2"
		}
	}
	if t := r.trainerByID[id]; t != nil {
		order.Start, order.Trainer = r.startFor(t), r.trainerOrder(t)
		if s := t.start; s != nil && s.Stripes != nil && len(s.Stripes) != len(r.aggregators) {
			// It learns of the present stripes once it has loaded these.
			order.Training.Stripes, order.Trainer.Updates, order.Trainer.Cut = len(s.Stripes), nil, nil
		}
	} else {
		a := r.aggregator(id)
		if order.Aggregator = r.aggregatorOrder(a); a.version < 0 {
			order.Start = r.stripeFor(a)
		}
	}
	return order
}

func (r *Run) trainerOrder(t *trainer) *bridge.TrainerOrder {
	order := &bridge.TrainerOrder{Seed: r.archive.seeds(t), Stint: t.stint, Done: r.Excused(t.id)}
	if r.archive.cut.asked && t.modern() {
		order.Cut = &bridge.Held{Generation: r.wire, Version: r.schedule.version}
	}
	if needs := t.needs(); needs >= r.archive.floor && !r.frozen() {
		order.Updates = r.archive.updates[needs-r.archive.floor:]
	}
	for _, p := range t.parts {
		if p.turn.number < r.schedule.closed {
			continue
		}
		turn := bridge.Turn{
			Number: p.turn.number, Needs: r.schedule.needs(p.turn.number), Samples: p.quota,
			Before: p.turn.before, Total: p.turn.total, Last: p.turn.last,
		}
		for _, rows := range p.lot.Ranges {
			listed := bridge.Range{Epoch: rows.Epoch, Slice: rows.Slice, Start: rows.Start, End: rows.End}
			if !r.cfg.Training.Own {
				listed.Blob = r.onDataNodes(r.cfg.Slices[rows.Slice].Blob)
			}
			turn.Ranges = append(turn.Ranges, listed)
		}
		order.Turns = append(order.Turns, turn)
	}
	if e := r.scorer.evaluation; e.awaits(t) {
		order.Evaluate = new(e.Evaluation)
		order.Evaluate.Final = e.Final && e.trainer == t
		for _, slice := range r.cfg.Test {
			if !t.unscored {
				order.Evaluate.Slices = append(order.Evaluate.Slices, r.onDataNodes(slice))
			}
		}
	} else if slices.Contains(r.scorer.mirrors, t) {
		order.Evaluate = new(r.scorer.mirror)
	}
	return order
}

func (r *Run) onDataNodes(b bridge.Blob) bridge.Blob {
	b.Peers, b.Dataset = r.replicas, true
	return b
}

func (r *Run) aggregatorOrder(a *aggregator) *bridge.AggregatorOrder {
	order := &bridge.AggregatorOrder{Stripe: a.stripe, KeepFrom: r.archive.floor, Done: r.Excused(a.id)}
	if r.archive.saving != nil {
		order.Save = r.archive.saving.Version
	}
	list := func(t *turn) {
		for _, p := range t.parts {
			if p.delta != "" {
				order.Deltas = append(order.Deltas, bridge.Delta{ID: p.delta, Turn: t.number, Blob: p.sent.Stripes[a.stripe]})
			}
		}
	}
	for _, t := range r.schedule.stepped {
		list(t)
		order.Steps = append(order.Steps, t.step)
	}
	for _, t := range r.schedule.open {
		list(t)
	}
	return order
}
