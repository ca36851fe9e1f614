package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

type aggregator struct {
	participant
	stripe  int
	heard   bool                   // it has reported in this generation
	start   *bridge.Start          // the weights that it is to load
	updates map[int]bridge.Stepped // of the turns that it has applied, until all have
	saved   *bridge.Stripe         // at the version being saved

	slowest time.Duration // the longest that it has kept the run waiting
	proven  bool          // it has done every kind of its work, so slowest tells what to expect
}

func (r *Run) aggregatorReported(a *aggregator, report bridge.Report, now time.Time) {
	awaitedSince := a.movedAt
	a.heard = true
	if v := min(report.Version, r.schedule.closed); v > a.version && r.archive.checkpoint != nil {
		a.version, a.movedAt = v, now
		r.become(&a.participant, working)
	}
	for _, s := range report.Aggregator.Summaries {
		r.summarised(a, s, now)
	}
	for _, u := range report.Aggregator.Updates {
		if u.Turn >= r.schedule.version && u.Turn < r.schedule.closed {
			if a.updates == nil {
				a.updates = map[int]bridge.Stepped{}
			}
			u.Blob = heldBy(u.Blob, a.worker)
			a.updates[u.Turn] = u
		}
	}
	if s := report.Aggregator.Saved; s != nil && r.archive.saving != nil && s.Version == r.archive.saving.Version && a.saved == nil {
		a.saved = &bridge.Stripe{Weights: heldBy(s.Stripe.Weights, a.worker), State: heldBy(s.Stripe.State, a.worker)}
		a.movedAt, a.proven = now, true
	}
	a.slowest = max(a.slowest, a.movedAt.Sub(awaitedSince))
}

// publish hands the next update to the trainers, once every stripe of it exists.
func (r *Run) publish(now time.Time) bool {
	if len(r.schedule.stepped) == 0 {
		return false
	}
	update := bridge.Update{Turn: r.schedule.version}
	var size int64
	var merged float64
	for _, a := range r.aggregators {
		if a == nil {
			return false
		}
		stripe, ok := a.updates[r.schedule.version]
		if !ok {
			return false
		}
		update.Stripes = append(update.Stripes, stripe.Blob)
		size, merged = size+stripe.Blob.Size, merged+stripe.SquaredNorm
	}
	for _, a := range r.aggregators {
		delete(a.updates, r.schedule.version)
	}
	for _, p := range r.schedule.stepped[0].parts {
		delete(r.schedule.deltas, p.delta)
	}
	r.books.tally.UpdateBytes += size * int64(len(r.schedule.stepped[0].parts))
	r.tuner.published(r.schedule.stepped[0], merged, now)
	r.schedule.stepped = r.schedule.stepped[1:]
	r.archive.updates, r.schedule.publishedAt = append(r.archive.updates, update), now
	r.schedule.version++
	// The books of this version were copied before its update was known.
	for _, c := range append(slices.Clip(r.marks), r.archive.saving) {
		if c != nil && c.Version == r.schedule.version {
			c.Tally.UpdateBytes, c.Tally.Tuning.Outer = r.books.tally.UpdateBytes, r.books.tally.Tuning.Outer
		}
	}
	r.archive.raiseFloor(size)
	r.attendAll(now)
	r.reorderAll()
	return true
}

// settled reports whether no turn is under way.
func (s *schedule) settled() bool { return len(s.open) == 0 && s.version == s.closed }

// excuseAggregators lets draining aggregators go once that loses nothing.
func (r *Run) excuseAggregators() {
	if !r.Saved() {
		return
	}
	for _, a := range r.aggregators {
		if a != nil && a.draining && a.phase != excused {
			r.become(&a.participant, excused)
			r.reorder(&a.participant)
		}
	}
}
