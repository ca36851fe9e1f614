package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// seekSeed has one trainer's weights made the job's first. No later round takes
// any. The others need not wait until the scheduler has stored them.
func (a *archive) seekSeed(now time.Time) {
	if a.checkpoint != nil || a.committing != nil {
		return
	}
	if a.seeder == nil {
		i := slices.IndexFunc(a.trainers, func(t *trainer) bool { return t.phase != building && !t.draining })
		if i < 0 {
			return
		}
		a.seeder = a.trainers[i]
		a.reorder(&a.seeder.participant)
	}
	if a.seeder.base == nil {
		return
	}
	first := Checkpoint{Generation: a.generation, Base: *a.seeder.base}
	if !a.seeder.modern() {
		a.commit(first.heldBy(a.seeder.worker), now)
		return
	}
	a.checkpoint = first.heldBy(a.seeder.worker)
	a.commit(first.heldBy(a.swarm(a.seeder.worker, nil, nil)...), now)
	a.reorderAll()
}

// seeds reports whether a trainer should publish its own first weights. Whatever
// it shares with the job's then need not be sent to it, and if the job's are lost
// before they are stored, it can stand in.
func (a *archive) seeds(t *trainer) bool {
	if !t.modern() {
		return t == a.seeder && a.checkpoint == nil
	}
	return !a.stored || t.base == nil && t.rate == 0 && (a.checkpoint.Base.Frozen != nil || a.floor == 0)
}

// baseFor returns the job's first weights, as a task that loads should fetch them.
func (a *archive) baseFor(m *participant) *bridge.Base {
	c := a.checkpoint
	if c == nil || !a.stored && !m.modern() {
		return nil
	}
	base := c.Base
	if base.Export = nil; !m.modern() {
		base.Layout = nil
	} else if m.version < 0 {
		peers := a.swarm(base.Weights.Peers[0], m, nil)
		// The scheduler passes pieces on to those that it takes pieces from. Or else
		// the first holder would have to send again whatever it has sent there.
		if !a.stored && a.committing != nil && slices.Contains(a.committing.Base.Weights.Peers, m.worker) && !slices.Contains(peers, a.cfg.Self) {
			peers = slices.Insert(peers, 1, a.cfg.Self)
		}
		base.Weights.Peers = peers
		if base.Frozen != nil {
			base.Frozen = new(heldBy(*base.Frozen, base.Weights.Peers...))
		}
	}
	return &base
}
