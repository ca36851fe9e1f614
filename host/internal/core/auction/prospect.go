package auction

import (
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/core/lease"
)

// A Prospect is what an auction has shown of the workers for one need. It is
// whole only if the request asked for refusals.
type Prospect struct {
	Min        int
	Free, Busy []string // those that would do now, and those that may once others have left them
}

// busy goes by the text, which every release sends alike.
func (r Refusal) busy() bool { return r.Reason == lease.ErrFull.Error() }

// declined reports whether a plugin refused, which may go by the job's very name.
func (r Refusal) declined() bool { return strings.HasPrefix(r.Reason, "declines") }

// occupied reports whether only other jobs keep a worker from a need.
func (b *Book) occupied(need Need, worker string) bool {
	reply := b.replies[worker]
	if need.Standing[worker] == Excluded || need.Barred[worker] != "" || slices.Contains(need.Own, worker) || lacking(reply.Sender.Labels, need.Require) != "" {
		return false
	}
	return slices.ContainsFunc(reply.Refusals, func(r Refusal) bool { return r.Role == need.Role && r.busy() }) ||
		slices.Contains(need.Reserved, worker) && slices.ContainsFunc(reply.Offers, func(o Offer) bool { return o.Role == need.Role })
}

// awaitsUntried reports whether some worker that has not failed the job is only busy.
func (b *Book) awaitsUntried(need Need) bool {
	return slices.ContainsFunc(b.workers, func(worker string) bool { return need.Standing[worker] == Welcome && b.occupied(need, worker) })
}

// foresee fills in what an outcome says of later auctions.
func (b *Book) foresee(out *Outcome) {
	for _, need := range b.needs {
		p := Prospect{Min: need.Min}
		for _, worker := range b.workers {
			if _, objection := b.offer(need, worker, nil); objection == "" {
				p.Free = append(p.Free, worker)
			} else if b.occupied(need, worker) {
				p.Busy = append(p.Busy, worker)
			}
			out.Declined = out.Declined || slices.ContainsFunc(b.replies[worker].Refusals, Refusal.declined)
		}
		out.Prospects = append(out.Prospects, p)
	}
}
