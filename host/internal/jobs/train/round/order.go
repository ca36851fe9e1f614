package round

import (
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// Order returns what a member should be doing now.
func (r *Run) Order(id string) bridge.Order {
	order := bridge.Order{Generation: r.generation, Training: r.cfg.Training}
	if r.checkpoint != nil {
		order.Base = &r.checkpoint.Base
	}
	if t := r.trainerByID[id]; t != nil {
		order.Start, order.Trainer = t.start, r.trainerOrder(t)
	} else if a := r.aggregator(id); a != nil {
		order.Aggregator = r.aggregatorOrder(a)
		if a.version < 0 && r.checkpoint != nil {
			order.Start = r.checkpoint.start()
		}
	}
	return order
}

func (r *Run) trainerOrder(t *trainer) *bridge.TrainerOrder {
	order := &bridge.TrainerOrder{Seed: t == r.seeder && r.checkpoint == nil, Stint: t.stint, Done: r.Excused(t.id)}
	if needs := t.needs(); needs >= r.floor {
		order.Updates = r.updates[needs-r.floor:]
	}
	for _, p := range t.parts {
		if p.turn.number < r.closed {
			continue
		}
		turn := bridge.Turn{
			Number: p.turn.number, Needs: r.needs(p.turn.number), Samples: p.quota,
			Before: p.turn.before, Total: p.turn.total,
		}
		for _, rows := range p.lot.Ranges {
			turn.Ranges = append(turn.Ranges, bridge.Range{
				Epoch: rows.Epoch, Slice: rows.Slice, Start: rows.Start, End: rows.End,
				Blob: r.onDataNodes(r.cfg.Slices[rows.Slice].Blob),
			})
		}
		order.Turns = append(order.Turns, turn)
	}
	if e := r.evaluation; e != nil && e.trainer == t {
		order.Evaluate = new(e.Evaluation)
		for _, slice := range r.cfg.Test {
			order.Evaluate.Slices = append(order.Evaluate.Slices, r.onDataNodes(slice))
		}
	}
	return order
}

func (r *Run) onDataNodes(b bridge.Blob) bridge.Blob {
	b.Peers, b.Dataset = r.replicas, true
	return b
}

func (r *Run) aggregatorOrder(a *aggregator) *bridge.AggregatorOrder {
	order := &bridge.AggregatorOrder{Stripe: a.stripe, KeepFrom: r.floor, Done: r.Excused(a.id)}
	if r.saving != nil {
		order.Save = r.saving.Version
	}
	list := func(t *turn) {
		for _, p := range t.parts {
			if p.delta != "" {
				order.Deltas = append(order.Deltas, bridge.Delta{ID: p.delta, Turn: t.number, Blob: p.sent.Stripes[a.stripe]})
			}
		}
	}
	for _, t := range r.stepped {
		list(t)
		order.Steps = append(order.Steps, t.step)
	}
	for _, t := range r.turns {
		list(t)
	}
	return order
}

func (r *Run) reorder(m *member) {
	if !m.ordered {
		m.ordered = true
		r.effects.Ordered = append(r.effects.Ordered, m.id)
	}
}

func (r *Run) reorderAggregators() {
	for _, a := range r.aggregators {
		if a != nil {
			r.reorder(&a.member)
		}
	}
}

func (r *Run) reorderAll() {
	r.reorderAggregators()
	for _, t := range r.trainers {
		r.reorder(&t.member)
	}
}

// Pause is how long to hold back the next order or report after one of that
// size. They only ever replace each other, so this bounds what a job with a
// thousand trainers spends on them without delaying a small job.
func Pause(size int) time.Duration { return time.Duration(max(size-4096, 0)) * time.Microsecond / 2 }
