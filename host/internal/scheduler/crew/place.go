package crew

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/sdk"
)

// acceptPatience leaves an accepted lease two more tries at a renewal.
const acceptPatience = lease.Period / 3

// An Auction is a request to gossip, once it has its id, addresses and window,
// and the book for the replies.
type Auction struct {
	Request auction.Request
	Book    *auction.Book

	needs  []auction.Need
	wanted int
}

// placement is the search for workers.
type placement struct {
	pace     auction.Pace
	auctions int  // so far
	bidding  bool // an auction, or the acceptance of its winners, is under way
	unheard  bool // nobody answered the last
	vacancy  bool // a place has opened since that began

	ready        bool // the job has its minimum, and lacks nothing else
	why, lacking string
	waitingSince time.Time
}

// Waiting reports whether the job cannot work. It may say why, and since when.
func (c *Crew) Waiting() (waiting bool, why string, since time.Time) {
	return !c.ready, c.why, c.waitingSince
}

// Lack says what the job is missing other than workers, or "" if nothing.
func (c *Crew) Lack(what string) {
	c.lacking = what
	c.reassess()
}

// Lacking reports whether the job is missing something other than workers.
func (c *Crew) Lacking() bool { return c.lacking != "" }

// reassess follows a change in the participants, or in what else the job lacks.
func (c *Crew) reassess() {
	switch {
	case c.lacking != "":
		c.wait(c.lacking)
	case c.work == nil:
	case !slices.ContainsFunc(c.work.Needs(), func(n auction.Need) bool { return c.Count(n.Role) < n.Min }):
		c.ready, c.why, c.waitingSince = true, "", time.Time{}
	case c.ready:
		c.wait("it has lost workers, and is looking for others")
	}
}

func (c *Crew) wait(why string) {
	c.ready, c.why, c.waitingSince = false, why, cmp.Or(c.waitingSince, c.now)
}

// Reconsider follows a rise in the work's needs.
func (c *Crew) Reconsider() { c.vacate() }

// Auctions returns how many have ended.
func (c *Crew) Auctions() int {
	if c.bidding {
		return c.auctions - 1
	}
	return c.auctions
}

// NextAuction returns what Auctions will, once one that begins from now on has ended.
func (c *Crew) NextAuction() int { return c.auctions + 1 }

// vacate holds an auction now, or as soon as the one in hand is over.
func (c *Crew) vacate() {
	if c.vacancy = true; !c.bidding {
		c.After(0, c.place)
	}
}

// place holds an auction, or asks to, if the job has fewer workers than it would like.
func (c *Crew) place() {
	if !c.cfg.Queued {
		c.effects.Auction = cmp.Or(c.Place(nil, false), c.effects.Auction)
	} else if !c.bidding && !c.Reclaiming() {
		c.reassess()
		c.effects.Wish = new(c.unmet())
	}
}

// unmet returns the workers that the job lacks.
func (c *Crew) unmet() (needs []auction.Need) {
	for _, need := range c.work.Needs() {
		standing := maps.Clone(c.Standings(need.Role))
		maps.Copy(standing, need.Standing)
		need.Have, need.Standing = c.Count(need.Role), standing
		if need.Min, need.Count = max(need.Min-need.Have, 0), need.Count-need.Have; need.Count <= 0 {
			continue
		}
		for _, h := range c.Leases() {
			if h.Role == need.Role {
				need.Standing[h.Worker] = auction.Excluded
			}
		}
		if c.distrust(&need); !need.Role.Auxiliary() {
			need.Disk = c.cfg.Disk
		}
		needs = append(needs, need)
	}
	return needs
}

// Place returns an auction to hold and answer with Settled, or nil if none is
// wanted now. It leaves alone the workers that are reserved for other jobs.
func (c *Crew) Place(reserved []string, explain bool) *Auction {
	if c.bidding || c.Reclaiming() || c.over {
		return nil
	}
	c.reassess()
	a := &Auction{needs: c.unmet(), Request: auction.Request{
		Job: c.cfg.Job, Name: c.cfg.Name, Incarnation: c.cfg.Incarnation, Explain: explain || c.pace.Explain(), Again: c.pace.Again(),
	}}
	for i, need := range a.needs {
		a.needs[i].Reserved, a.Request.Parts, a.wanted = reserved, append(a.Request.Parts, need.Part), a.wanted+need.Count
		a.Request.Explain = a.Request.Explain || len(need.Suspects)+len(need.Barred) > 0
	}
	if c.vacancy = false; a.wanted == 0 {
		return nil
	}
	a.Request.Odds, a.Book = c.pace.Odds(c.cfg.Hosts(), a.wanted), auction.NewBook(c.cfg.Name, c.cfg.File, a.needs)
	c.bidding, c.auctions = true, c.auctions+1
	return a
}

// Settled takes in an auction's outcome, and accepts the winning offers.
func (c *Crew) Settled(a *Auction, outcome auction.Outcome) {
	c.pace.Recall(outcome)
	if c.unheard && len(c.absent) > 0 {
		// It may be this host that was away. Its own tasks get the first chance.
		outcome.Accept, outcome.Release = nil, append(outcome.Release, outcome.Accept...)
	}
	c.unheard = a.Book.Replies() == 0 && a.Request.Explain
	for _, w := range outcome.Release {
		c.decline(w)
	}
	sent, pending := c.now, len(outcome.Accept)
	held := make([]bool, pending)
	if pending == 0 || c.over {
		c.conclude(a, outcome, held, sent)
		return
	}
	for i, w := range outcome.Accept {
		message := control.Renewal{Ref: c.lease(w).Ref, Role: w.Role}
		c.effects.Renewals = append(c.effects.Renewals, Renewal{message, w.Worker, acceptPatience, func(status control.Status, err error) {
			held[i] = err == nil && !status.Unknown && !status.Gone
			if pending--; pending == 0 {
				c.conclude(a, outcome, held, sent)
			}
		}})
	}
}

// conclude hires the winners whose offers held. If too many have lapsed, it hires none.
func (c *Crew) conclude(a *Auction, outcome auction.Outcome, held []bool, sent time.Time) {
	got := map[sdk.Role]int{}
	for i, w := range outcome.Accept {
		if held[i] {
			got[w.Role]++
		}
	}
	enough, before := !slices.ContainsFunc(a.needs, func(n auction.Need) bool { return got[n.Role] < n.Min }), c.hired
	for i, w := range outcome.Accept {
		if h := (Held{c.lease(w), w.Terms}); enough && held[i] && !c.over && c.wants(h) {
			c.hire(h, sent, control.Status{})
		} else {
			c.decline(w)
		}
	}
	c.reassess()
	if !c.ready && c.lacking == "" && outcome.Why != "" && a.Request.Explain { // the first has heard no refusals
		c.wait(outcome.Why)
	}
	pause, last := c.pace.Settled(a.Book.Replies(), a.wanted, c.hired-before == a.wanted, c.cfg.Jitter()), c.auctions
	if c.bidding = false; c.vacancy {
		pause = 0
	}
	c.After(pause, func() {
		if c.auctions == last {
			c.place()
		}
	})
}

func (c *Crew) decline(w auction.Win) { c.effects.Declined = append(c.effects.Declined, c.lease(w)) }

func (c *Crew) lease(w auction.Win) Lease {
	return Lease{w.Worker, control.Ref{Job: c.cfg.Job, Lease: w.Lease, Incarnation: c.cfg.Incarnation}}
}
