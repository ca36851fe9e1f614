package round

import (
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

func (x *exchange) aggregatorReported(a *aggregator, report bridge.Report, now time.Time) {
	awaitedSince := a.movedAt
	a.heard = true
	if v := min(report.Version, x.schedule.closed); v > a.version && x.archive.checkpoint != nil {
		a.version, a.movedAt = v, now
		x.become(&a.participant, working)
	}
	for _, s := range report.Aggregator.Summaries {
		x.summarised(a, s, now)
	}
	for _, u := range report.Aggregator.Updates {
		if u.Turn >= x.schedule.version && u.Turn < x.schedule.closed {
			if a.updates == nil {
				a.updates = map[int]bridge.Stepped{}
			}
			u.Blob = heldBy(u.Blob, a.worker)
			a.updates[u.Turn] = u
		}
	}
	if s := report.Aggregator.Saved; s != nil && x.archive.saving != nil && s.Version == x.archive.saving.Version && a.saved == nil {
		a.saved = &bridge.Stripe{Weights: heldBy(s.Stripe.Weights, a.worker), State: heldBy(s.Stripe.State, a.worker)}
		a.movedAt, a.proven = now, true
	}
	a.slowest = max(a.slowest, a.movedAt.Sub(awaitedSince))
}
