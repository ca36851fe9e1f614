package profit

import (
	"cmp"
	"slices"

	"github.com/hypha-host/hypha/sdk"
)

// Evict ends the leases that the owner's terms no longer allow, and makes room
// for the requests that pay enough more.
func (a *arbiter) Evict(w sdk.Worker, waiting []sdk.Request) (evictions []sdk.Eviction, _ error) {
	var staying []sdk.Lease
	for _, l := range cmp.Or(w.Lent, &sdk.Lent{}).Leases {
		switch why := a.objection(w, l.Scheduler, l.SchedulerName); {
		case l.Draining:
		case why != "":
			evictions = append(evictions, sdk.Eviction{Lease: l.ID, Reason: "it " + why})
		default:
			staying = append(staying, l)
		}
	}
	// The worst paid go first, and of equal ones the newest, which loses least.
	slices.SortStableFunc(staying, func(x, y sdk.Lease) int {
		return cmp.Or(cmp.Compare(yieldOf(x, w), yieldOf(y, w)), y.Started.Compare(x.Started))
	})
	for _, r := range waiting {
		evictions = append(evictions, a.makeRoom(w, r, staying)...)
	}
	return evictions, nil
}

func yieldOf(l sdk.Lease, w sdk.Worker) float64 { return l.Price / part(l.Resources, w.Total) }

// makeRoom needs r to pay more both in all and for the part that it takes.
// Otherwise a request would win merely by being larger, or smaller.
func (a *arbiter) makeRoom(w sdk.Worker, r sdk.Request, leases []sdk.Lease) (evictions []sdk.Eviction) {
	d, yield := a.decide(w, r)
	if a.Preempt == 0 || d.Refusal != "" || d.Price == 0 {
		return nil
	}
	room, lost := w.Free, 0.0
	for _, l := range leases {
		own := l.Scheduler == r.Scheduler && l.Job == r.Job
		if own || !eases(l.Resources, room, r.Resources) || yield < a.Preempt*yieldOf(l, w) || d.Price < a.Preempt*(lost+l.Price) {
			continue
		}
		room, lost = room.Add(l.Resources), lost+l.Price
		if l.Resources.GPU > 0 {
			room.GPUMemory = w.Total.GPUMemory // the host checks the devices themselves
		}
		evictions = append(evictions, sdk.Eviction{Lease: l.ID, Request: r.ID, Reason: "another job pays more"})
		if room.Covers(r.Resources) {
			return evictions
		}
	}
	return nil
}

// eases reports whether held has some of what room lacks.
func eases(held, room, want sdk.Resources) bool {
	return room.CPU < want.CPU && held.CPU > 0 || room.Memory < want.Memory && held.Memory > 0 ||
		held.GPU > 0 && !room.Covers(sdk.Resources{GPU: want.GPU, GPUMemory: want.GPUMemory})
}
