package auction

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/sdk"
)

// A Desk is a worker's side of one gathering of competing requests. Open it,
// let the arbiter MakeRoom for those that are Waiting, show it the Questions,
// and Answer with its decisions. The table may change in between.
type Desk struct {
	table    *lease.Table
	requests []Request
	replies  []Reply
	asked    map[string]question
	waiting  map[string]question
	evicts   [][]lease.Eviction // for each request

	// Questions are the parts that the worker could take.
	Questions []sdk.Request
	// Waiting are those that it could take if it were not busy.
	Waiting []sdk.Request
}

type question struct {
	request int
	part    Part
}

// OpenDesk screens requests. unable says why the worker cannot run a part
// however idle it is, or returns "". The caller has let each request Supersede.
func OpenDesk(table *lease.Table, requests []Request, unable func(Request, Part) string) *Desk {
	d := &Desk{table: table, requests: requests, asked: map[string]question{}, waiting: map[string]question{}, evicts: make([][]lease.Eviction, len(requests))}
	total, free := table.Total(), table.Free()
	load := 1 - min(share(free.CPU, total.CPU), share(free.Memory, total.Memory), share(free.GPU, total.GPU))
	for i, r := range requests {
		d.replies = append(d.replies, Reply{Request: r.ID, Incarnation: r.Incarnation, Load: load, HeedsPrivate: true})
		for j, p := range r.Parts {
			q := question{i, p}
			switch reason := unable(r, p); {
			case reason != "":
				d.refuse(q, reason)
			case table.Serves(r.Scheduler, r.Job, p.Role):
				d.refuse(q, lease.ErrTwice.Error())
			case !total.Covers(p.Resources):
				d.refuse(q, shortage(total, p.Resources))
			case !free.Covers(p.Resources):
				d.waiting[r.partID(p)] = q
				d.Waiting = append(d.Waiting, r.ForPlugins()[j])
			default:
				if _, repeated := d.asked[r.partID(p)]; !repeated {
					d.asked[r.partID(p)] = q
					d.Questions = append(d.Questions, r.ForPlugins()[j])
				}
			}
		}
	}
	return d
}

// MakeRoom adds to the Questions those that would fit after the evictions made
// for them. A job's parts share the room that is made for either.
func (d *Desk) MakeRoom(evictions []sdk.Eviction) {
	for _, e := range evictions {
		if q, ok := d.waiting[e.Request]; ok {
			d.evicts[q.request] = append(d.evicts[q.request], lease.Eviction{Lease: lease.ID(e.Lease), Reason: e.Reason})
		}
	}
	for _, r := range d.Waiting {
		if q, ok := d.waiting[r.ID]; ok && d.evicts[q.request] != nil && d.table.Room(d.evicts[q.request]).Covers(r.Resources) {
			delete(d.waiting, r.ID)
			d.asked[r.ID], d.Questions = q, append(d.Questions, r)
		}
	}
}

func share[N int | int64 | float64](part, whole N) float64 {
	if whole == 0 {
		return 1
	}
	return float64(part) / float64(whole)
}

func shortage(total, want sdk.Resources) string {
	switch {
	case total.GPU < want.GPU:
		return fmt.Sprintf("has too few GPUs for workers.gpu = %d", want.GPU)
	case want.GPU > 0 && total.GPUMemory < want.GPUMemory:
		return "has GPUs smaller than workers.gpu_memory"
	case total.Memory < want.Memory:
		return fmt.Sprintf("has too little memory for %v", want)
	}
	return fmt.Sprintf("has too few cores for %v", want)
}

func (d *Desk) refuse(q question, reason string) {
	if d.requests[q.request].Explain {
		r := &d.replies[q.request]
		r.Refusals = append(r.Refusals, Refusal{q.part.Role, reason})
	}
}

// Answer makes offers in the arbiter's order for as long as they fit, and
// returns a reply for each request. One with no offer or refusal is not worth
// sending. failure is the arbiter's, if it gave no decisions.
func (d *Desk) Answer(decisions []sdk.Decision, failure error, newID func() lease.ID, now time.Time) []Reply {
	// A job's parts are booked together, at the rank of its workers proper: an
	// auxiliary one is small, and would make any bid look rich.
	terms := make([][]lease.Terms, len(d.requests))
	var order []int
	for _, decision := range decisions {
		q, ok := d.asked[decision.Request]
		if !ok {
			continue
		}
		delete(d.asked, decision.Request)
		t, reason := d.check(q.part, decision)
		if reason != "" {
			d.refuse(q, reason)
			continue
		}
		terms[q.request] = append(terms[q.request], t)
		if !t.Role.Auxiliary() {
			order = slices.DeleteFunc(order, func(i int) bool { return i == q.request })
		}
		if !slices.Contains(order, q.request) {
			order = append(order, q.request)
		}
	}
	for _, r := range d.Waiting {
		if q, ok := d.waiting[r.ID]; ok {
			d.refuse(q, lease.ErrFull.Error())
		}
	}
	for _, unanswered := range d.Questions {
		if q, ok := d.asked[unanswered.ID]; ok && failure != nil {
			d.refuse(q, "has a failing arbiter: "+failure.Error())
		} else if ok {
			d.refuse(q, "has an arbiter that ignored the request")
		}
	}
	for _, i := range order {
		d.book(i, terms[i], newID, now)
	}
	return d.replies
}

func (d *Desk) check(p Part, decision sdk.Decision) (lease.Terms, string) {
	t := lease.Terms{Role: p.Role, Executor: p.Executor, Resources: p.Resources, Price: decision.Price}
	if decision.Resources != (sdk.Resources{}) && !p.Role.Auxiliary() {
		t.Resources = decision.Resources
	}
	switch {
	case decision.Refusal != "":
		return t, "declines: " + decision.Refusal
	case !soundPrice(t.Price):
		return t, fmt.Sprintf("has an arbiter that named the price %v", t.Price)
	case !t.Resources.Covers(p.Resources):
		return t, "has an arbiter that offered less than was asked"
	case !d.table.Total().Covers(t.Resources):
		return t, "has an arbiter that offered more than the worker has"
	}
	return t, ""
}

// book takes a lease for each part if both fit, and otherwise one lease that
// can be accepted as either. Without that, small workers would all offer the
// main role, and none would be left for the other.
func (d *Desk) book(i int, terms []lease.Terms, newID func() lease.ID, now time.Time) {
	r := d.requests[i]
	offer := func(terms ...lease.Terms) error {
		l := lease.Lease{
			ID: newID(), Job: r.Job, Name: r.Name, Holder: r.Holder(), Submitter: r.Submitter,
			Terms: terms, Expires: now.Add(r.Window + acceptance),
		}
		err := d.table.Offer(l)
		if l.Evicts = d.evicts[i]; errors.Is(err, lease.ErrFull) && l.Evicts != nil {
			err = d.table.Offer(l)
		}
		if err == nil {
			if devices := d.table.Lease(l.ID).Devices; len(devices) > 0 {
				d.replies[i].GPUModel = devices[0].Name
			}
			for _, t := range terms {
				d.replies[i].Offers = append(d.replies[i].Offers, Offer{l.ID, t})
			}
		}
		return err
	}
	if len(terms) == 2 {
		if terms[0].Role.Auxiliary() {
			slices.Reverse(terms)
		}
		room := d.table.Room(d.evicts[i]).Sub(terms[1].Resources)
		asked := r.Parts[slices.IndexFunc(r.Parts, func(p Part) bool { return p.Role == terms[0].Role })]
		if room.Covers(asked.Resources) {
			// An offer of the whole machine still leaves room for the job's auxiliary role.
			main := &terms[0].Resources
			main.CPU, main.Memory = min(main.CPU, room.CPU), min(main.Memory, room.Memory)
		} else if offer(terms...) == nil {
			return
		}
	}
	for _, t := range terms {
		if err := offer(t); err != nil {
			d.refuse(question{i, Part{Role: t.Role}}, err.Error())
		}
	}
}
