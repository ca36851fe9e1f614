package crew

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk"
)

const (
	// reclaimWait is how long a restarted scheduler looks for its tasks before it
	// holds an auction: enough to find a gateway, and a peer through it.
	reclaimWait  = 5 * time.Second
	reclaimPause = time.Second / 2
)

// An absence is a lease that has lapsed, but whose task may be running still.
// The job's work knows nothing of it. Its place may be filled meanwhile, and it
// is then released, so only one of the two results counts.
type absence struct {
	Held
	until    time.Time
	restored bool // from before a restart
}

// Leases returns all that a restarted scheduler should try to take back.
func (c *Crew) Leases() (held []Held) {
	for _, m := range c.participants {
		held = append(held, m.Held)
	}
	for _, a := range c.absent {
		held = append(held, a.Held)
	}
	return held
}

// Reclaiming reports whether leases from before a restart may yet come back.
func (c *Crew) Reclaiming() bool {
	return slices.ContainsFunc(c.absent, func(a *absence) bool { return a.restored })
}

// Awaits reports whether some worker in that role may yet come back.
func (c *Crew) Awaits(role sdk.Role) bool {
	return slices.ContainsFunc(c.absent, func(a *absence) bool { return a.Role == role })
}

func (c *Crew) await(h Held, patience time.Duration, restored bool) {
	a := &absence{h, c.now.Add(patience), restored}
	c.absent = append(c.absent, a)
	c.After(0, func() { c.reclaim(a) })
}

func (c *Crew) reclaim(a *absence) {
	sent := c.now
	message := control.Renewal{Ref: a.Ref, Role: a.Role, Patience: c.cfg.Patience, Current: c.cfg.Incarnation}
	c.effects.Renewals = append(c.effects.Renewals, Renewal{message, a.Worker, acceptPatience, func(status control.Status, err error) {
		if err != nil && c.now.Before(a.until) {
			c.After(reclaimPause, func() { c.reclaim(a) })
			return
		}
		c.absent = slices.DeleteFunc(c.absent, func(other *absence) bool { return other == a })
		if err == nil && !status.Unknown && !status.Gone && !c.over && c.wants(a.Held) {
			c.Note("took back %s %s", a.Role, a.Worker)
			c.hire(a.Held, sent, status)
			c.reassess()
		} else {
			c.effects.Declined = append(c.effects.Declined, a.Lease)
		}
		c.vacate()
	}})
}

func (c *Crew) wants(h Held) bool {
	return c.Standings(h.Role)[h.Worker] != auction.Excluded &&
		slices.ContainsFunc(c.work.Needs(), func(n auction.Need) bool { return n.Role == h.Role && c.Count(n.Role) < n.Count })
}
