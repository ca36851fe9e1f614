package round

import (
	"slices"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// orders turns the state of a run into each participant's part of it.
type orders struct {
	*roster
	schedule *schedule
	archive  *archive
	scorer   *scorer
	replicas []string // the data nodes
}

// Order returns what a participant should be doing now.
func (r *Run) Order(id string) bridge.Order {
	order := bridge.Order{Generation: r.wire, Training: r.cfg.Training}
	order.Training.Samples, order.Level = r.schedule.ledger.Total(), bridge.Level
	m := r.participant(id)
	if m == nil {
		return order
	}
	if order.Base = r.archive.baseFor(m); m.modern() {
		if order.Keep = r.recovery.keep; r.picking {
			order.Training.Codec = "topk/2"
		}
	}
	if t := r.trainerByID[id]; t != nil {
		order.Start, order.Trainer = r.startFor(t), r.orders.trainerOrder(t)
		if s := t.start; s != nil && s.Stripes != nil && len(s.Stripes) != len(r.aggregators) {
			// It learns of the present stripes once it has loaded these.
			order.Training.Stripes, order.Trainer.Updates, order.Trainer.Cut = len(s.Stripes), nil, nil
		}
	} else {
		a := r.aggregator(id)
		if order.Aggregator = r.orders.aggregatorOrder(a); a.version < 0 {
			order.Start = r.supplier.stripeFor(a)
		}
	}
	return order
}

func (o *orders) trainerOrder(t *trainer) *bridge.TrainerOrder {
	order := &bridge.TrainerOrder{Seed: o.archive.seeds(t), Stint: t.stint, Done: o.mayExit(&t.participant)}
	if o.archive.cut.asked && t.modern() {
		order.Cut = &bridge.Held{Generation: o.wire, Version: o.schedule.version}
	}
	if needs := t.needs(); needs >= o.archive.floor && !o.frozen() {
		order.Updates = o.archive.updates[needs-o.archive.floor:]
	}
	for _, p := range t.parts {
		if p.turn.number < o.schedule.closed {
			continue
		}
		turn := bridge.Turn{
			Number: p.turn.number, Needs: o.schedule.needs(p.turn.number), Samples: p.quota,
			Before: p.turn.before, Total: p.turn.total, Last: p.turn.last,
		}
		for _, rows := range p.lot.Ranges {
			listed := bridge.Range{Epoch: rows.Epoch, Slice: rows.Slice, Start: rows.Start, End: rows.End}
			if !o.cfg.Training.Own {
				listed.Blob = o.onDataNodes(o.cfg.Slices[rows.Slice].Blob)
			}
			turn.Ranges = append(turn.Ranges, listed)
		}
		order.Turns = append(order.Turns, turn)
	}
	if e := o.scorer.evaluation; e.awaits(t) {
		order.Evaluate = new(e.Evaluation)
		order.Evaluate.Final = e.Final && e.trainer == t
		for _, slice := range o.cfg.Test {
			if !t.unscored {
				order.Evaluate.Slices = append(order.Evaluate.Slices, o.onDataNodes(slice))
			}
		}
	} else if slices.Contains(o.scorer.mirrors, t) {
		order.Evaluate = new(o.scorer.mirror)
	}
	return order
}

func (o *orders) onDataNodes(b bridge.Blob) bridge.Blob {
	b.Peers, b.Dataset = o.replicas, true
	return b
}

func (o *orders) aggregatorOrder(a *aggregator) *bridge.AggregatorOrder {
	order := &bridge.AggregatorOrder{Stripe: a.stripe, KeepFrom: o.archive.floor, Done: o.mayExit(&a.participant)}
	if o.archive.saving != nil {
		order.Save = o.archive.saving.Version
	}
	list := func(t *turn) {
		for _, p := range t.parts {
			if p.delta != "" {
				order.Deltas = append(order.Deltas, bridge.Delta{ID: p.delta, Turn: t.number, Blob: p.sent.Stripes[a.stripe]})
			}
		}
	}
	for _, t := range o.schedule.stepped {
		list(t)
		order.Steps = append(order.Steps, t.step)
	}
	for _, t := range o.schedule.open {
		list(t)
	}
	return order
}
