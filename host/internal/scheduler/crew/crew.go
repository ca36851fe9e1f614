// Package crew decides who works for a job: when to hold an auction, which
// leases to keep, when to replace a worker and when to give up.
//
// A Crew is a pure state machine. Every event happens inside a Step, which is
// given the time and returns the Effects. What the workers do is up to its Work.
package crew

import (
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk"
)

// Config is what stays the same for as long as a crew lasts.
type Config struct {
	Job, Name, File string // the job's id and name, and the name of its file
	Incarnation     uint64
	Retries         int
	Min             int   // the fewest workers that the job can do with
	Disk            int64 // what its files take on each
	// Queued says that its auctions wait for their turn.
	Queued   bool
	Patience time.Duration  // how long tasks outlive a silent scheduler
	Hosts    func() int     // estimates the size of the network
	Jitter   func() float64 // draws a number from 0 to 1
}

// Work is what one kind of job does with its workers.
type Work interface {
	// Needs returns the workers that the job wants in each role, counting
	// those that it has.
	Needs() []auction.Need
	Join(*Participant)
	// Update follows a change in a participant's status, or the start of its draining.
	Update(*Participant)
	Leave(*Participant)
}

// Effects is what a crew asks of the world around it.
type Effects struct {
	Auction  *Auction        // hold it, and answer with Settled
	Wish     *[]auction.Need // of a queued crew, in place of an auction: call Place in its turn, unless it is empty
	Renewals []Renewal       // send each, and answer with its Done
	Orders   []Order         // send each; one that is lost is repeated by a renewal
	Declined []Lease         // offers to release
	Hired    []*Participant
	Released []*Participant // stop whatever was being done for them, and release their leases unless they are Absent
	Failed   []string       // the workers on which a task has
	Notes    []string       // for the job's log
	Wake     time.Time      // take a Step then, unless it is zero
}

// A Lease is an offer or a lease on some worker.
type Lease struct {
	Worker string      `json:"worker"`
	Ref    control.Ref `json:"ref"`
}

// A Crew is the workers of a job, and its memory of those that failed it.
type Crew struct {
	cfg     Config
	work    Work // nil until Start
	now     time.Time
	timers  []timer // soonest first
	effects Effects
	over    bool
	failure string

	participants []*Participant
	byLease      map[Lease]*Participant
	absent       []*absence
	moved        int64
	hired        int

	standings map[sdk.Role]map[string]auction.Standing
	crashes   map[sdk.Role][]int // for each place that a crash has left open
	records   records
	placement
}

type timer struct {
	at time.Time
	do func()
}

// New returns a crew that is waiting to Start.
func New(cfg Config) *Crew {
	return &Crew{
		cfg: cfg, byLease: map[Lease]*Participant{},
		standings: map[sdk.Role]map[string]auction.Standing{}, crashes: map[sdk.Role][]int{}, records: records{},
	}
}

// Step runs an event, which may call any other method, and then the timers that are due.
func (c *Crew) Step(now time.Time, event func()) Effects {
	c.now = now
	event()
	for len(c.timers) > 0 && !c.timers[0].at.After(now) {
		due := c.timers[0]
		c.timers = c.timers[1:]
		due.do()
	}
	out := c.effects
	if c.effects = (Effects{}); len(c.timers) > 0 {
		out.Wake = c.timers[0].at
	}
	return out
}

// Now returns the time of the step in hand.
func (c *Crew) Now() time.Time { return c.now }

// After has a later step call do, unless the job is over by then.
func (c *Crew) After(d time.Duration, do func()) {
	if at := c.now.Add(d); !c.over {
		i := sort.Search(len(c.timers), func(i int) bool { return c.timers[i].at.After(at) })
		c.timers = slices.Insert(c.timers, i, timer{at, do})
	}
}

// Note adds a line to the job's log.
func (c *Crew) Note(format string, args ...any) {
	c.effects.Notes = append(c.effects.Notes, fmt.Sprintf(format, args...))
}

// Start begins the search for workers, with those that the job held before a restart.
func (c *Crew) Start(work Work, held ...Held) {
	c.work, c.why = work, ""
	for _, h := range held {
		c.await(h, reclaimWait, true)
	}
	c.vacate()
}

// Started reports whether Start has been called.
func (c *Crew) Started() bool { return c.work != nil }

// End releases every lease. The job has succeeded, unless there is a failure.
// Only the first call counts.
func (c *Crew) End(failure string) {
	if !c.over {
		c.over, c.failure, c.timers = true, failure, nil
		c.effects.Released = append(c.effects.Released, c.participants...)
		for _, a := range c.absent {
			c.effects.Declined = append(c.effects.Declined, a.Lease)
		}
	}
}

// Over reports whether the job has ended, and why if it has failed.
func (c *Crew) Over() (over bool, failure string) { return c.over, c.failure }
