package course

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk"
)

// A job that does not set the number of its aggregators starts with one. Once
// the trainers' uplinks are measured, the strategy may name a team of their
// hosts instead. When a member is lost, the others take over its stripe.

const (
	// enoughLinks is as many measured uplinks as a first choice needs.
	enoughLinks = 8
	// musterWait is how long that choice waits for trainers that are slow to build.
	musterWait = 10 * time.Second
	// aggregatorOverhead is its memory beside three copies of its stripe.
	aggregatorOverhead = 128 << 20
)

type team struct {
	modelAt  time.Time // when the job was first seen to have weights
	decided  bool
	asking   bool
	measured int // uplinks, at the last choice

	wanted      []string // the workers that are being hired
	hiringUntil int      // that many auctions have ended
}

func (c *Course) aggregatorsNeeded() auction.Need {
	need := c.Aggregators
	if c.Spread == nil {
		return need
	}
	need.Min, need.Count = 1, len(c.Run.Aggregators())
	if c.wanted != nil {
		need.Only, need.Count = c.wanted, len(c.wanted)
		// There is room for half of the team to be lost.
		need.Resources.Memory = c.memory((len(c.wanted) + 1) / 2)
		for _, m := range c.holding(sdk.RoleAggregator) {
			if !slices.Contains(c.wanted, m.Worker) {
				need.Count++
			}
		}
	}
	return need
}

// memory returns what each of that many aggregators needs.
func (c *Course) memory(aggregators int) int64 {
	return min(c.Aggregators.Resources.Memory, 3*c.Run.Muster().Bytes/int64(aggregators)+aggregatorOverhead)
}

func (c *Course) fits(members []*crew.Participant) bool {
	return len(members) > 0 && !slices.ContainsFunc(members, func(m *crew.Participant) bool { return m.Resources.Memory < c.memory(len(members)) })
}

// giveStripe gives a new aggregator a stripe, unless it is to wait for its team.
func (c *Course) giveStripe(m *crew.Participant) {
	if c.wanted == nil {
		c.Run.AddAggregator(m.ID, m.Worker, c.Crew.Now())
	}
}

// arrange keeps the stripes with the aggregators that the job should have.
func (c *Course) arrange() {
	if c.Spread == nil || c.Finishers != nil || c.Run.Collecting() || c.Crew.Reclaiming() {
		return
	}
	held, placed := c.holding(sdk.RoleAggregator), c.Run.Aggregators()
	switch {
	case c.wanted != nil:
		members := slices.DeleteFunc(slices.Clone(held), func(m *crew.Participant) bool { return !slices.Contains(c.wanted, m.Worker) })
		if len(members) < len(c.wanted) && c.Crew.Auctions() < c.hiringUntil {
			return
		}
		if c.wanted = nil; len(members) < 2 || !c.fits(members) {
			members = slices.DeleteFunc(held, func(m *crew.Participant) bool { return !slices.Contains(placed, m.ID) })
		}
		c.regroup(members)
	case len(placed) > 1 && slices.Contains(placed, "") || len(held) > 0 && !c.fits(held):
		c.regroup(held)
	case !c.asking:
		c.consult()
	}
	c.Run.Settle(c.decided && !c.asking && c.wanted == nil, c.Crew.Now())
}

// regroup shares the model among members, or if they are too small starts again with one aggregator.
func (c *Course) regroup(members []*crew.Participant) {
	if !c.fits(members) {
		members, c.measured, c.decided = nil, 0, false
	}
	placed := c.Run.Aggregators()
	if len(members) != len(placed) || slices.ContainsFunc(members, func(m *crew.Participant) bool { return !slices.Contains(placed, m.ID) }) {
		c.Run.Restripe(max(len(members), 1), c.Crew.Now())
		for _, m := range members {
			c.giveStripe(m)
		}
		if len(members) > 1 {
			c.Crew.Note("%d workers each aggregate a stripe of the model", len(members))
		}
	}
	for _, m := range c.holding(sdk.RoleAggregator) {
		if !slices.Contains(members, m) {
			c.Crew.Dismiss(m)
		}
	}
	c.Crew.Reconsider()
}

// consult asks the strategy at the start, and again when twice as many uplinks are known.
func (c *Course) consult() {
	muster, now := c.Run.Muster(), c.Crew.Now()
	if muster.Bytes == 0 {
		return
	} else if c.modelAt.IsZero() {
		c.modelAt = now
	}
	var links []sdk.Link
	measured := 0
	for _, m := range c.holding(sdk.RoleTrainer) {
		if links = append(links, sdk.Link{Worker: m.Worker, Uplink: m.Status.Uplink, Relayed: m.Status.Relayed}); m.Status.Uplink > 0 {
			measured++
		}
	}
	switch {
	case !c.decided && (len(links) == 0 || muster.Building && now.Sub(c.modelAt) < musterWait):
	case !c.decided && !muster.Stored && measured < len(links) && (measured < enoughLinks || now.Sub(c.modelAt) < musterWait):
	case muster.Old || c.Run.Trained() || measured < 2 || measured < 2*c.measured || c.measured == 0 && len(c.Run.Aggregators()) > 1:
		if c.decided = true; len(c.Run.Aggregators()) > 1 {
			c.measured = max(c.measured, len(c.Run.Aggregators())) // a team from before a restart stands
		}
	default:
		c.decided, c.asking, c.measured = true, true, measured
		c.Spread(muster.Bytes, links, func(workers []string) {
			if c.asking = false; len(workers) > len(c.Run.Aggregators()) {
				c.wanted, c.hiringUntil = workers, c.Crew.NextAuction()
				c.Crew.Reconsider()
			}
			c.arrange()
			c.Act()
		})
	}
}
