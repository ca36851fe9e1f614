package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/ledger"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	// For a trainer that is behind, aggregators keep the updates of
	// catchUpRounds, or if they are small as many as catchUpModels whole models
	// weigh, up to catchUpTurns. Further back, it loads whole weights again. So a
	// link that can keep up with the updates can also finish loading.
	catchUpRounds = 16
	catchUpModels = 4
	catchUpTurns  = 1024
	// idleFactor keeps checkpoints to about a tenth of the link's time.
	idleFactor = 10
)

// A Checkpoint is everything needed to go on from one version.
type Checkpoint struct {
	Generation int             `json:"generation"`
	Version    int             `json:"version"`
	Base       bridge.Base     `json:"base"`
	Stripes    []bridge.Stripe `json:"stripes,omitempty"`
	Ledger     ledger.Snapshot `json:"ledger"`
	Tally      Tally           `json:"tally"`
}

// Blobs returns the files of c.
func (c *Checkpoint) Blobs() []bridge.Blob {
	blobs := []bridge.Blob{c.Base.Weights}
	if c.Base.Frozen != nil {
		blobs = append(blobs, *c.Base.Frozen)
	}
	for _, s := range c.Stripes {
		blobs = append(blobs, s.Weights, s.State)
	}
	return blobs
}

// heldBy returns a copy of c whose files are all on one peer.
func (c Checkpoint) heldBy(peer string) *Checkpoint {
	c.Base.Weights = heldBy(c.Base.Weights, peer)
	if c.Base.Frozen != nil {
		c.Base.Frozen = new(heldBy(*c.Base.Frozen, peer))
	}
	c.Stripes = slices.Clone(c.Stripes)
	for i, s := range c.Stripes {
		c.Stripes[i] = bridge.Stripe{Weights: heldBy(s.Weights, peer), State: heldBy(s.State, peer)}
	}
	return &c
}

func (c *Checkpoint) start() *bridge.Start {
	return &bridge.Start{Version: c.Version, Stripes: c.Stripes}
}

// archive is the past that is still within reach.
type archive struct {
	floor       int             // the oldest version that can be caught up from
	updates     []bridge.Update // from floor on
	publishedAt time.Time

	snapshot *bridge.Start // the latest whole weights
	wanted   bool          // a trainer needs newer ones

	saving     *Checkpoint // the aggregators are writing its stripes
	committing *Checkpoint // the scheduler is fetching them
	commitAt   time.Time
	lastTried  int // the version of the last commit that failed
}

// cadence spaces the work that is done beside training.
type cadence struct {
	nextCommit     time.Time
	nextEvaluation time.Time
}

// seekSeed asks one trainer for the first weights. No later round takes any.
func (r *Run) seekSeed() {
	if r.seeder != nil || r.committing != nil {
		return
	}
	if i := slices.IndexFunc(r.trainers, func(t *trainer) bool { return t.built && !t.draining }); i >= 0 {
		r.seeder = r.trainers[i]
		r.reorder(&r.seeder.member)
	}
}

func (r *Run) commitBase(t *trainer, base bridge.Base, now time.Time) {
	r.commit(Checkpoint{Generation: r.generation, Base: base}.heldBy(t.worker), now)
}

func (r *Run) commit(c *Checkpoint, now time.Time) {
	r.committing, r.commitAt, r.effects.Commit = c, now, c
}

// Commits reports whether c is still wanted. It is not after a return to an
// earlier checkpoint, and must then not be stored.
func (r *Run) Commits(c *Checkpoint) bool { return r.committing == c }

// Committed takes in the outcome of Effects.Commit. After a failure the run
// goes on, and the last checkpoint stands.
func (r *Run) Committed(c *Checkpoint, err error, now time.Time) {
	if !r.Commits(c) {
		return
	}
	r.committing = nil
	r.cadence.nextCommit = now.Add(max(r.cfg.CheckpointEvery, idleFactor*now.Sub(r.commitAt)))
	switch {
	case err == nil:
		r.adopt(c.heldBy(r.cfg.Self))
	case r.checkpoint != nil:
		r.lastTried = c.Version
		r.note("could not save round %d, so the checkpoint is still that of round %d: %v", c.Tally.Rounds, r.checkpoint.Tally.Rounds, err)
	case r.seeder != nil:
		r.evict(&r.seeder.member, "its first weights could not be saved: "+err.Error())
	}
	for _, t := range r.trainers {
		r.attend(t, now)
	}
	r.advance(now)
}

func (r *Run) adopt(c *Checkpoint) {
	if r.checkpoint == nil {
		r.reorderAll()
	} else {
		// The scheduler keeps two checkpoints. Whoever is still loading an older
		// one from there must take weights from the aggregators instead.
		gone := func(s *bridge.Start) bool {
			return s != nil && s.Version < r.checkpoint.Version && len(s.Stripes) > 0 && s.Stripes[0].Weights.Peers[0] == r.cfg.Self
		}
		if gone(r.snapshot) {
			r.snapshot = nil
		}
		for _, t := range r.trainers {
			if gone(t.start) {
				t.start = nil
			}
		}
	}
	r.checkpoint = c
}

func (r *Run) usableSnapshot() *bridge.Start {
	if r.snapshot != nil && r.snapshot.Version >= r.floor {
		return r.snapshot
	}
	return nil
}

// commitDue reports whether the version last closed should become a checkpoint.
// A run at rest is saved at once, since its aggregators may be about to go.
func (r *Run) commitDue(now time.Time) bool {
	if r.committing != nil || r.closed == r.checkpoint.Version {
		return false
	}
	return !now.Before(r.cadence.nextCommit) || r.settled() && (r.Trained() || r.paused()) && r.lastTried != r.closed
}

// requestSave has the aggregators write out the version last closed. None of
// them can be past it, and the ledger stands exactly there.
func (r *Run) requestSave(now time.Time) {
	if !r.aggregatorsReady() {
		return
	}
	if r.saving != nil {
		r.finishSave(now)
	}
	if r.saving != nil || r.closed == 0 || !r.wanted && !r.commitDue(now) {
		return
	}
	r.saving = &Checkpoint{
		Generation: r.generation, Version: r.closed, Base: r.checkpoint.Base,
		Ledger: r.ledger.Snapshot(), Tally: r.tally.clone(),
	}
	if s := r.snapshot; s != nil && s.Version == r.closed {
		// They have saved this version before, and would not answer again.
		for i, a := range r.aggregators {
			a.saved = &s.Stripes[i]
		}
		r.finishSave(now)
		return
	}
	r.reorderAggregators()
}

func (r *Run) finishSave(now time.Time) {
	if r.version < r.saving.Version || slices.ContainsFunc(r.aggregators, func(a *aggregator) bool { return a.saved == nil }) {
		return
	}
	c := r.saving
	for _, a := range r.aggregators {
		c.Stripes, a.saved = append(c.Stripes, *a.saved), nil
	}
	if c.Version == r.closed {
		c.Tally.UpdateBytes = r.tally.UpdateBytes // its own update has gone out since
	}
	r.saving, r.snapshot, r.wanted = nil, c.start(), false
	if r.commitDue(now) && c.Version > r.checkpoint.Version {
		r.commit(c, now)
	}
	for _, t := range r.trainers {
		r.attend(t, now)
	}
}

// raiseFloor lets go of the updates that nobody needs any more. The last
// had that many bytes.
func (r *Run) raiseFloor(size int64) {
	floor := r.version
	for _, t := range r.trainers {
		if needs := t.needs(); needs >= r.floor && !t.excused {
			floor = min(floor, needs)
		}
	}
	perModel := min(r.checkpoint.Base.Weights.Size/max(size, 1), catchUpTurns/catchUpModels)
	floor = max(floor, r.version-max(catchUpRounds*r.cfg.Training.Fragments, catchUpModels*int(max(perModel, 0))))
	for _, c := range []*Checkpoint{r.saving, r.committing} {
		if c != nil {
			floor = min(floor, c.Version)
		}
	}
	if floor > r.floor {
		r.updates, r.floor = r.updates[floor-r.floor:], floor
	}
}
