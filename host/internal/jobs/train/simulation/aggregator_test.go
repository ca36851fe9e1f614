package simulation

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// An aggregator does what that of package diloco does, in the same order.
type aggregator struct {
	*task
	stripe    *weights
	place     [2]int // its stripe, and of how many
	summaries []bridge.Summary
	updates   []bridge.Stepped
	saves     []*save
	saved     *bridge.Saved
}

type save struct {
	bridge.Saved
	generation int
	ready      bool
}

func (a *aggregator) wants(o *bridge.Order) (blobs []bridge.Blob) {
	if a.mustLoad(o) {
		blobs = a.toLoad(o)
	}
	for _, d := range o.Aggregator.Deltas {
		blobs = append(blobs, d.Blob)
	}
	return blobs
}

func (a *aggregator) toLoad(o *bridge.Order) (blobs []bridge.Blob) {
	if blobs = a.baseFile(o); len(o.Start.Stripes) > 0 {
		s := o.Start.Stripes[o.Aggregator.Stripe]
		if s.State.Digest != "" || a.old {
			blobs = append(blobs, s.State)
		}
		blobs = append(blobs, s.Weights)
	}
	return blobs
}

func (a *aggregator) act(o *bridge.Order) bool {
	acted := a.restart(o) || a.load(o) || a.save(o) || a.step(o) || a.summarise(o) || a.forget(o) || a.noteSaves(o)
	if acted {
		a.report(bridge.Report{Aggregator: &bridge.AggregatorReport{
			Summaries: slices.Clone(a.summaries), Updates: a.updates, Saved: a.saved,
		}})
	}
	return acted
}

func (a *aggregator) restart(o *bridge.Order) bool {
	if o.Generation == a.generation {
		return false
	}
	for _, u := range a.updates {
		a.withdraw(u.Blob)
	}
	if a.generation, a.version, a.wantedFor = o.Generation, a.under(o), [2]int{}; a.place != [2]int{o.Aggregator.Stripe, o.Training.Stripes} {
		a.version = -1
	}
	a.summaries, a.updates, a.saved = nil, nil, nil
	return true
}

func (a *aggregator) load(o *bridge.Order) bool {
	if !a.mustLoad(o) || !a.has(a.toLoad(o)...) {
		return false
	}
	blobs := a.toLoad(o)
	a.stripe, a.base, a.version = a.files[blobs[len(blobs)-1].Digest].(*weights), o.Base.Weights.Digest, o.Start.Version
	a.place = [2]int{o.Aggregator.Stripe, o.Training.Stripes}
	a.checkWeights(a.stripe)
	return true
}

func (a *aggregator) save(o *bridge.Order) bool {
	if a.version <= 0 || a.version != o.Aggregator.Save || a.version < o.Aggregator.KeepFrom ||
		slices.ContainsFunc(a.saves, func(s *save) bool { return s.generation == a.generation && s.Version == a.version }) {
		return false
	}
	size := a.modelSize / int64(o.Training.Stripes)
	s := &save{generation: a.generation}
	s.Version, s.Stripe = a.version, bridge.Stripe{Weights: a.publish(a.stripe, size), State: a.publish(nil, 2*size)}
	a.saves = append(a.saves, s)
	a.timer(a.between(0, time.Second), func() {
		s.ready = true
		a.wake()
	})
	return true
}

func (a *aggregator) noteSaves(o *bridge.Order) bool {
	for i, s := range a.saves {
		switch {
		case !s.ready:
		case s.generation != a.generation || s.Version < o.Aggregator.KeepFrom:
			if a.saves = slices.Delete(a.saves, i, i+1); a.saved == &s.Saved {
				a.saved = nil
			}
			a.withdraw(s.Stripe.Weights, s.Stripe.State)
			return true
		case a.saved == nil || a.saved.Version < s.Version:
			a.saved = &s.Saved
			return true
		}
	}
	return false
}

func (a *aggregator) summarised(id string) bool {
	return slices.ContainsFunc(a.summaries, func(s bridge.Summary) bool { return s.ID == id })
}

func listed(o *bridge.Order, id string) int {
	return slices.IndexFunc(o.Aggregator.Deltas, func(d bridge.Delta) bool { return d.ID == id })
}

func (a *aggregator) step(o *bridge.Order) bool {
	i := slices.IndexFunc(o.Aggregator.Steps, func(s bridge.Step) bool { return s.Turn == a.version })
	if i < 0 {
		return false
	}
	var passes []pass
	for _, accepted := range o.Aggregator.Steps[i].Accepted {
		blob := o.Aggregator.Deltas[listed(o, accepted.ID)].Blob
		if !a.summarised(accepted.ID) || !a.has(blob) {
			return false
		}
		d := a.files[blob.Digest].(delta)
		a.checkAccepted(d, accepted)
		passes = append(passes, d.passes...)
	}
	a.stripe = a.stripe.with(passes)
	a.updates = append(a.updates, bridge.Stepped{Turn: a.version, Blob: a.publish(a.stripe, a.pieceSize(o.Training))})
	a.version++
	a.checkWeights(a.stripe)
	return true
}

func (a *aggregator) summarise(o *bridge.Order) bool {
	before := len(a.summaries)
	for _, d := range o.Aggregator.Deltas {
		if a.version >= 0 && !a.summarised(d.ID) && a.has(d.Blob) {
			s := bridge.Summary{ID: d.ID, SquaredNorm: 2 * a.Float64()}
			if a.files[d.Blob.Digest].(delta).spoilt {
				s.Refusal = `tensor "w" holds NaN`
			}
			a.summaries = append(a.summaries, s)
		}
	}
	return len(a.summaries) > before
}

func (a *aggregator) forget(o *bridge.Order) bool {
	before := len(a.summaries) + len(a.updates)
	a.summaries = slices.DeleteFunc(a.summaries, func(s bridge.Summary) bool { return listed(o, s.ID) < 0 })
	for ; len(a.updates) > 0 && a.updates[0].Turn < o.Aggregator.KeepFrom; a.updates = a.updates[1:] {
		a.withdraw(a.updates[0].Blob)
	}
	return len(a.summaries)+len(a.updates) < before
}
