// Package queue decides which of a scheduler's jobs holds the next auction.
//
// Jobs go by bid, and then by age. One auction is held at a time, and before a job
// holds one, all that are ahead of it have had another try. So a job gets only
// the workers that those could not use.
//
// A Queue is a pure state machine.
package queue

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
)

// A Job is what the queue knows of one.
type Job struct {
	ID      string
	Bid     float64
	Created time.Time
	// Taste is whatever tells it from jobs with the same needs in an auction, such as its strategy.
	Taste string
	// Endless says that it keeps its workers until it is cancelled.
	Endless bool
}

func compare(a, b Job) int {
	return cmp.Or(cmp.Compare(b.Bid, a.Bid), a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID))
}

// A moment counts the queue's events, since several may share a time.
type moment uint64

type entry struct {
	Job
	shape  string // the same for jobs that would fare alike
	short  bool   // of its minimum
	urgent bool   // and it holds workers, which are idle meanwhile
	since  moment

	due   moment // since when it wants an auction, or 0
	asked moment // when it last held one
	stale bool   // a worker has been freed since

	last      auction.Outcome // of that auction, if it was told why it failed
	explained bool
	hindered  map[string]bool // workers on which jobs that did not pass it leave it no room
	unfit     int             // it failed with that many workers, none of them busy
}

// A Queue holds the jobs that want workers. The zero value is empty.
type Queue struct {
	entries  []*entry // in order
	holdings []holding
	clock    moment
	bidding  *entry
	ahead    []*entry // of that one, the leaders
	freed    []string // workers, since its turn began
}

func (q *Queue) tick() moment {
	q.clock++
	return q.clock
}

// Wish says that a job wants an auction for these needs. With none, it leaves the queue.
func (q *Queue) Wish(job Job, needs []auction.Need) {
	i, found := slices.BinarySearchFunc(q.entries, job, func(e *entry, job Job) int { return compare(e.Job, job) })
	if len(needs) == 0 {
		if found {
			q.entries = slices.Delete(q.entries, i, i+1)
		}
		return
	} else if !found {
		q.entries = slices.Insert(q.entries, i, &entry{Job: job, since: q.tick(), hindered: map[string]bool{}})
	}
	e := q.entries[i]
	needs = slices.Clone(needs)
	e.short = slices.ContainsFunc(needs, func(n auction.Need) bool { return n.Min > 0 })
	e.urgent = e.short && len(needs[0].Own) > 0
	for i := range needs {
		needs[i].Bid = 0 // a lower bid never gets what a higher one could not
	}
	if shape := fmt.Sprint(job.Taste, job.Endless, needs); shape != e.shape {
		e.shape, e.last, e.explained, e.unfit = shape, auction.Outcome{}, false, 0
	}
	e.due = cmp.Or(e.due, q.tick())
}

// A Turn lets a job hold an auction.
type Turn struct {
	Job      Job
	Reserved []string // workers that it must leave to jobs ahead of it
	Crowded  bool     // others are waiting, so it should ask for refusals
}

// Next returns the turn that is due, if one is. Answer it with Settled, or with an empty Wish.
func (q *Queue) Next(now time.Time) (Turn, bool) {
	var leaders []*entry
	var oldest *entry
	q.walk(func(e, leader *entry) {
		if leader == e {
			if leaders = append(leaders, e); e.due != 0 && (oldest == nil || e.due < oldest.due) {
				oldest = e
			}
		}
	})
	if oldest == nil {
		return Turn{}, false
	}
	i := slices.IndexFunc(leaders, func(e *entry) bool { return e.asked < oldest.due || e.stale })
	e := leaders[i]
	e.due, e.asked, e.stale = 0, q.tick(), false
	q.bidding, q.ahead, q.freed = e, leaders[:i], nil
	return Turn{e.Job, q.reserved(leaders[:i], e, now), len(q.entries) > 1}, true
}

// walk visits each job with its leader: one ahead of it that has failed as it
// would, or else itself. Only leaders hold auctions, so a long queue costs nothing.
func (q *Queue) walk(visit func(e, leader *entry)) {
	leaders := map[string]*entry{}
	for _, e := range q.entries {
		leader := cmp.Or(leaders[e.shape], e)
		if leader == e && e.explained && !e.last.Declined {
			leaders[e.shape] = e
		}
		visit(e, leader)
	}
}

// Settled takes in the auction of the last turn, and returns the outcome that
// stands. A job that has won leaves the queue until its next Wish.
func (q *Queue) Settled(outcome auction.Outcome, explained bool) auction.Outcome {
	e := q.bidding
	q.bidding = nil
	justFreed := slices.ContainsFunc(outcome.Accept, func(w auction.Win) bool { return slices.Contains(q.freed, w.Worker) })
	switch {
	case justFreed && slices.ContainsFunc(q.ahead, func(other *entry) bool { return other.stale }):
		// Those ahead of it asked a moment too soon.
		return auction.Outcome{Release: slices.Concat(outcome.Accept, outcome.Release)}
	case len(outcome.Accept) > 0:
		q.Wish(e.Job, nil)
	default:
		if e.last, e.explained = outcome, explained; explained && !e.sawBusy() {
			e.unfit = len(e.workers())
		}
		q.noteHindrances(e)
	}
	return outcome
}

// Freed says that a worker has room again.
func (q *Queue) Freed(worker string) {
	now := q.tick()
	for _, e := range q.entries {
		if e == q.bidding || !e.explained || e.sawBusy() {
			e.due, e.stale = cmp.Or(e.due, now), true
		}
	}
	if q.bidding != nil && !slices.Contains(q.freed, worker) {
		q.freed = append(q.freed, worker)
	}
	if i := slices.IndexFunc(q.holdings, func(h holding) bool { return h.worker == worker && !h.released.IsZero() }); i >= 0 {
		q.holdings = slices.Delete(q.holdings, i, i+1)
	}
}

func (e *entry) sawBusy() bool {
	return slices.ContainsFunc(e.last.Prospects, func(p auction.Prospect) bool { return len(p.Busy) > 0 })
}

// A Place is where a job stands.
type Place struct {
	Number int    // from 1
	Leader string // the job whose auctions speak for it, if that is another
	Why    string // that one waits
}

// Places returns those of the jobs that lack their minimum, by id.
func (q *Queue) Places() map[string]Place {
	places := map[string]Place{}
	q.walk(func(e, leader *entry) {
		if !e.short {
			return
		}
		place := Place{Number: len(places) + 1}
		if leader != e {
			place.Leader, place.Why = leader.ID, leader.last.Why
		}
		places[e.ID] = place
	})
	return places
}
