package round

import (
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// maxHolders is as many peers as a host asks for the pieces of one file.
const maxHolders = 8

// swarm returns the peers from which m should fetch a file: a sure holder, and
// then trainers that fetch it too. They lie at growing distances around the ring
// of trainers, so a piece reaches everyone in a few steps.
func (r *roster) swarm(holder string, m *participant, fetches func(*trainer) bool) []string {
	peers, n := []string{holder}, len(r.trainers)
	at := max(slices.IndexFunc(r.trainers, func(t *trainer) bool { return m != nil && t.worker == m.worker }), 0)
	for _, step := range []int{1, -1, 3, -3, 9, -9, 27, 2, -2, 0} {
		if n == 0 || len(peers) == maxHolders {
			break
		}
		t := r.trainers[((at+step)%n+n)%n]
		if !t.old() && (m == nil || t.worker != m.worker) && (fetches == nil || fetches(t)) && !slices.Contains(peers, t.worker) {
			peers = append(peers, t.worker)
		}
	}
	// A host neither keeps nor resumes a file that only one task has to offer.
	if len(peers) == 1 && holder != r.cfg.Self && m != nil {
		peers = append(peers, r.cfg.Self)
	}
	return peers
}

// startFor returns the weights that a trainer is loading, with all their holders.
func (r *roster) startFor(t *trainer) *bridge.Start {
	if t.start == nil || !t.modern() {
		return t.start
	}
	start := &bridge.Start{Version: t.start.Version, Stripes: slices.Clone(t.start.Stripes)}
	for i, s := range start.Stripes {
		start.Stripes[i].Weights.Peers = r.swarm(s.Weights.Peers[0], &t.participant, func(other *trainer) bool { return other.given == t.start })
	}
	return start
}

// A cut is the trainers' weights, as stripes for aggregators that have none.
type cut struct {
	asked  bool
	since  time.Time // the first trainer answered
	agreed *bridge.Start
}

// A supplier gets the aggregators their stripes, from the checkpoint or from the trainers.
type supplier struct {
	*roster
	schedule *schedule
	archive  *archive
	recovery *recovery
	turnover *turnover
}

// supply finds weights for the aggregators that need them. No turn opens until
// all have loaded, so the version stands still.
func (s *supplier) supply(now time.Time) {
	ar, asks := s.archive, false
	for _, a := range s.aggregators {
		if a == nil || a.phase != loading || ar.undecided {
			continue
		}
		start := ar.checkpointFor(a)
		if start == nil && a.heard && a.old() {
			s.supplyOld(a, now)
			return
		} else if start == nil && a.heard {
			asks, start = true, ar.cut.agreed
		}
		if (start == nil) != (a.start == nil) || a.start == ar.cut.agreed && start != a.start {
			a.start = start
			s.reorder(&a.participant)
		}
	}
	if asks != ar.cut.asked {
		ar.cut = cut{asked: asks}
		s.reorderAll()
	}
	if asks {
		s.seekCut(now)
	}
}

// checkpointFor returns the checkpoint, if an aggregator should load that.
func (a *archive) checkpointFor(to *aggregator) *bridge.Start {
	c, stripes := a.checkpoint, len(a.aggregators)
	if c.Version != a.schedule.version || !a.stored && !to.modern() || c.Version > 0 && len(c.Stripes) != stripes {
		return nil
	}
	// The first weights are one file. Unless its host needs all of that anyway, it takes its stripe from the trainers.
	if c.Version == 0 && stripes > 1 && !to.old() && a.holdable && !a.guarded() && !slices.ContainsFunc(a.trainers, func(t *trainer) bool { return t.worker == to.worker }) &&
		slices.ContainsFunc(a.trainers, func(t *trainer) bool { return !t.old() }) {
		return nil
	}
	return c.start()
}

// supplyOld sees to an aggregator that can load nothing but a stored checkpoint.
func (s *supplier) supplyOld(a *aggregator, now time.Time) {
	switch c := s.archive.checkpoint; {
	case c.Version > 0 && len(c.Stripes) != len(s.aggregators):
		s.turnover.evict(&a.participant, cannotRegroup(c), now)
	case c.Version != s.schedule.version:
		s.recovery.cause = "took on an aggregator of the first release"
		s.recovery.resume(c, nil)
	}
}

func cannotRegroup(c *Checkpoint) string {
	return fmt.Sprintf("it is of the first release, and cannot regroup the %d stripes of the checkpoint; upgrade hypha and hypha_bridge there", len(c.Stripes))
}

// seekCut looks for stripes on which most of the trainers that hold the weights
// agree, so that a single one cannot pass its own off as the job's.
func (s *supplier) seekCut(now time.Time) {
	ar := s.archive
	var holders, answers, coming, votes int
	var best *bridge.Start
	for _, t := range s.trainers {
		switch {
		case t.old() || t.phase == excused:
		case t.cut != nil:
			holders, answers = holders+1, answers+1
			if n := len(s.cutters(t.cut)); n > votes {
				best, votes = t.cut, n
			}
		case t.version == s.schedule.version:
			holders++
		case t.phase == resetting || ar.usableSnapshot(t) != nil:
			coming++
		}
	}
	if ar.cut.since.IsZero() && answers > 0 {
		ar.cut.since = now
	}
	voters := holders
	if s.guarded() {
		voters = max(len(s.trainers), s.cfg.MinTrainers) // a hostile one could be the only one to claim this version
	}
	switch c := ar.checkpoint; {
	case ar.cut.agreed != nil && len(s.cutters(ar.cut.agreed)) > 0:
	case 2*votes > voters && (answers == holders+coming || now.Sub(ar.cut.since) > s.cfg.Grace):
		ar.cut.agreed = best
		for _, a := range s.aggregators {
			if a != nil {
				a.start = nil
			}
		}
		s.supply(now)
	case answers > 0 && answers == holders+coming:
		s.recovery.cause = "found too few trainers that agree on its weights"
		s.recovery.resume(c, nil)
	case holders+coming > 0:
	case c.Version != s.schedule.version:
		s.recovery.interrupt("lost the trainers that held its weights", now)
	case c.Version > 0 && len(s.trainers) > 0 && s.trainers[0].old():
		s.turnover.evict(&s.trainers[0].participant, cannotRegroup(c), now)
	}
}

// cutters returns the workers that offer the same stripes.
func (r *roster) cutters(stripes *bridge.Start) (workers []string) {
	same := func(a, b bridge.Stripe) bool {
		return a.Weights.Digest == b.Weights.Digest && a.Weights.Size == b.Weights.Size
	}
	for _, t := range r.trainers {
		if t.cut != nil && t.phase != excused && slices.EqualFunc(t.cut.Stripes, stripes.Stripes, same) {
			workers = append(workers, t.worker)
		}
	}
	return workers
}

// stripeFor returns what an aggregator is to load, with the holders of its stripe.
func (s *supplier) stripeFor(a *aggregator) *bridge.Start {
	if a.start == nil || a.start != s.archive.cut.agreed {
		return a.start
	}
	start := &bridge.Start{Version: a.start.Version, Stripes: make([]bridge.Stripe, len(a.start.Stripes))}
	if peers := s.cutters(a.start); len(peers) > 0 {
		first := a.stripe % len(peers) // so that they share the load
		start.Stripes[a.stripe].Weights = heldBy(a.start.Stripes[a.stripe].Weights, slices.Concat(peers[first:], peers[:first])...)
		return start
	}
	return nil
}
