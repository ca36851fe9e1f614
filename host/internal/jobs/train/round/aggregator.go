package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

type aggregator struct {
	member
	stripe  int
	updates map[int]bridge.Blob // of the turns that it has applied, until all have
	saved   *bridge.Stripe      // at the version being saved

	slowest time.Duration // the longest that it has kept the run waiting
	proven  bool          // it has done every kind of its work, so slowest tells what to expect
}

func (r *Run) aggregator(id string) *aggregator {
	for _, a := range r.aggregators {
		if a != nil && a.id == id {
			return a
		}
	}
	return nil
}

func (r *Run) aggregatorsReady() bool {
	return !slices.ContainsFunc(r.aggregators, func(a *aggregator) bool { return a == nil || a.version < 0 })
}

func (r *Run) aggregatorReported(a *aggregator, report bridge.Report, now time.Time) {
	awaitedSince := a.movedAt
	if v := min(report.Version, r.closed); v > a.version && r.checkpoint != nil {
		a.version, a.movedAt = v, now
	}
	for _, s := range report.Aggregator.Summaries {
		r.summarised(a, s, now)
	}
	for _, u := range report.Aggregator.Updates {
		if u.Turn >= r.version && u.Turn < r.closed {
			if a.updates == nil {
				a.updates = map[int]bridge.Blob{}
			}
			a.updates[u.Turn] = heldBy(u.Blob, a.worker)
		}
	}
	if s := report.Aggregator.Saved; s != nil && r.saving != nil && s.Version == r.saving.Version && a.saved == nil {
		a.saved = &bridge.Stripe{Weights: heldBy(s.Stripe.Weights, a.worker), State: heldBy(s.Stripe.State, a.worker)}
		a.movedAt, a.proven = now, true
	}
	a.slowest = max(a.slowest, a.movedAt.Sub(awaitedSince))
}

// publish hands the next update to the trainers, once every stripe of it exists.
func (r *Run) publish(now time.Time) bool {
	if len(r.stepped) == 0 {
		return false
	}
	update := bridge.Update{Turn: r.version}
	var size int64
	for _, a := range r.aggregators {
		if a == nil {
			return false
		}
		blob, ok := a.updates[r.version]
		if !ok {
			return false
		}
		update.Stripes = append(update.Stripes, blob)
		size += blob.Size
	}
	for _, a := range r.aggregators {
		delete(a.updates, r.version)
	}
	for _, p := range r.stepped[0].parts {
		delete(r.deltas, p.delta)
	}
	r.tally.UpdateBytes += size * int64(len(r.stepped[0].parts))
	r.stepped = r.stepped[1:]
	r.updates, r.publishedAt = append(r.updates, update), now
	r.version++
	r.raiseFloor(size)
	for _, t := range r.trainers {
		r.attend(t, now)
	}
	r.reorderAll()
	return true
}

// settled reports whether no turn is under way.
func (r *Run) settled() bool { return len(r.turns) == 0 && r.version == r.closed }

// excuseAggregators lets draining aggregators go once that loses nothing.
func (r *Run) excuseAggregators() {
	if !r.Saved() {
		return
	}
	for _, a := range r.aggregators {
		if a != nil && a.draining && !a.excused {
			a.excused = true
			r.reorder(&a.member)
		}
	}
}
