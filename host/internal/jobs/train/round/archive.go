package round

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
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
	// quickCommit is about what a lost turn costs. A slower one is not waited for.
	quickCommit = 2 * time.Second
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

// Blobs returns the files of c. A stripe may be without its state.
func (c *Checkpoint) Blobs() []bridge.Blob {
	var blobs []bridge.Blob
	for _, b := range []*bridge.Blob{c.Base.Layout, &c.Base.Weights, c.Base.Frozen, c.Base.Export} {
		if b != nil {
			blobs = append(blobs, *b)
		}
	}
	for _, s := range c.Stripes {
		if blobs = append(blobs, s.Weights); s.State.Digest != "" {
			blobs = append(blobs, s.State)
		}
	}
	return blobs
}

// heldBy returns a copy of c whose files are all on those peers.
func (c Checkpoint) heldBy(peers ...string) *Checkpoint {
	c.Base.Weights = heldBy(c.Base.Weights, peers...)
	for _, b := range []**bridge.Blob{&c.Base.Frozen, &c.Base.Layout, &c.Base.Export} {
		if *b != nil {
			*b = new(heldBy(**b, peers...))
		}
	}
	c.Stripes = slices.Clone(c.Stripes)
	for i, s := range c.Stripes {
		c.Stripes[i] = bridge.Stripe{Weights: heldBy(s.Weights, peers...), State: heldBy(s.State, peers...)}
	}
	return &c
}

func (c *Checkpoint) start() *bridge.Start {
	return &bridge.Start{Version: c.Version, Stripes: c.Stripes}
}

// An archive keeps the weights that a newcomer or a restart can begin from.
type archive struct {
	*roster
	schedule *schedule
	books    *books

	seeder     *trainer    // asked for the first weights
	checkpoint *Checkpoint // the last one committed, or the first weights; nil until there are any
	stored     bool        // the scheduler has it
	holdable   bool        // some trainer has been able to pass its weights on
	undecided  bool        // the aggregators may yet change

	committing *Checkpoint // the scheduler is fetching it
	commitAt   time.Time
	took       time.Duration // the last commit
	nextCommit time.Time
	reach
}

// reach is the past that is still at hand in this generation.
type reach struct {
	floor   int             // the oldest version that can be caught up from
	updates []bridge.Update // from floor on

	snapshot *bridge.Start // the latest whole weights
	wanted   bool          // a trainer needs newer ones

	cut cut

	saving    *Checkpoint // the aggregators are writing its stripes
	scored    int         // the last version that should become a checkpoint because it is being scored
	next      *Checkpoint // that one, while it waits for the commit before it
	lastTried int         // the version of the last commit that failed
}

// forget drops all of the past but a snapshot, which may be nil.
func (a *archive) forget(floor int, snapshot *bridge.Start) {
	if a.reach = (reach{floor: floor, snapshot: snapshot}); a.stored {
		a.committing = nil
	}
}

// present returns the books at the version last closed. The ledger stands exactly there.
func (a *archive) present() *Checkpoint {
	return &Checkpoint{Generation: a.generation, Version: a.schedule.closed, Ledger: a.schedule.ledger.Snapshot(), Tally: a.books.tally.clone()}
}

// saved reports whether the run is at rest, with nothing to lose.
func (a *archive) saved() bool {
	return a.schedule.settled() && !a.frozen() && (a.checkpoint == nil || a.stored && a.checkpoint.Version == a.schedule.version)
}

// slow reports whether commits take too long to wait for.
func (a *archive) slow(now time.Time) bool {
	return a.took > quickCommit || a.committing != nil && now.Sub(a.commitAt) > quickCommit
}

// racing reports whether the run is to end without a last checkpoint, which
// would hold up the result for several times as long as that takes itself.
func (a *archive) racing(now time.Time) bool {
	return a.schedule.trained() && a.holdable && a.slow(now) && !a.schedule.resting() && a.active > 1
}

func (a *archive) commit(c *Checkpoint, now time.Time) {
	a.committing, a.commitAt, a.effects.Commit = c, now, c
}

// Commits reports whether c is still wanted. It is not after a return to an
// earlier checkpoint, and must then not be stored.
func (r *Run) Commits(c *Checkpoint) bool { return r.archive.committing == c }

// Committed takes in the outcome of Effects.Commit. After a failure the run
// goes on, and the last checkpoint stands.
func (r *Run) Committed(c *Checkpoint, err error, now time.Time) {
	if !r.Commits(c) || r.finished {
		return
	}
	r.archive.committing, r.archive.took, r.effects.Marked = nil, now.Sub(r.archive.commitAt), true
	r.archive.nextCommit = now.Add(max(r.cfg.CheckpointEvery, idleFactor*r.archive.took))
	switch {
	case err == nil:
		r.archive.adopt(c.heldBy(r.cfg.Self))
	case r.archive.stored:
		r.archive.lastTried = c.Version
		r.note("could not save round %d, so the checkpoint is still that of round %d: %v", c.Tally.Rounds, r.archive.checkpoint.Tally.Rounds, err)
	case r.Collecting():
		r.archive.commit(c, now) // starting afresh would throw the result away
	default:
		if r.archive.checkpoint != nil {
			r.archive.checkpoint, r.recovery.cause = nil, ""
			r.recovery.resume(nil, nil)
		}
		if r.archive.seeder != nil {
			r.turnover.evict(&r.archive.seeder.participant, "its first weights could not be saved: "+err.Error(), now)
		}
	}
	if next := r.archive.next; next != nil {
		r.archive.next = nil
		r.archive.commit(next, now)
	}
	r.turnover.attendAll(now)
	r.advance(now)
}

func (a *archive) adopt(c *Checkpoint) {
	if !a.stored {
		a.reorderAll()
	} else {
		// The scheduler keeps two checkpoints. Whoever is still loading an older
		// one from there must take weights from the aggregators instead.
		gone := func(s *bridge.Start) bool {
			return s != nil && s.Version < a.checkpoint.Version && len(s.Stripes) > 0 && s.Stripes[0].Weights.Peers[0] == a.cfg.Self
		}
		if gone(a.snapshot) {
			a.snapshot = nil
		}
		for _, t := range a.trainers {
			if gone(t.start) {
				t.start = nil
			}
		}
	}
	a.checkpoint, a.stored = c, true
}

func (a *archive) usableSnapshot(t *trainer) *bridge.Start {
	s := a.snapshot
	if s == nil || s.Version < a.floor || !t.modern() && (!a.stored || s.Stripes != nil && len(s.Stripes) != len(a.aggregators)) {
		return nil
	}
	return s
}

// commitDue reports whether the version last closed should become a checkpoint.
// A run at rest is saved at once, since its aggregators may be about to go.
func (a *archive) commitDue(now time.Time) bool {
	if a.committing != nil || a.schedule.closed == a.checkpoint.Version || a.racing(now) {
		return false
	}
	return !now.Before(a.nextCommit) || a.schedule.settled() && (a.schedule.trained() || a.paused()) && a.lastTried != a.schedule.closed
}

// requestSave has the aggregators write out the version last closed. None of
// them can be past it. It reports whether there is a new snapshot.
func (a *archive) requestSave(now time.Time) (saved bool) {
	if !a.aggregatorsReady() {
		return false
	}
	saved = a.saving != nil && a.finishSave(now)
	if a.saving != nil || a.schedule.closed == 0 || !a.wanted && !a.commitDue(now) && a.scored != a.schedule.closed {
		return saved
	}
	a.saving = a.present()
	a.saving.Base = a.checkpoint.Base
	if s := a.snapshot; s != nil && s.Version == a.schedule.closed && len(s.Stripes) == len(a.aggregators) {
		// They have saved this version before, and would not answer again.
		for i, agg := range a.aggregators {
			agg.saved = &s.Stripes[i]
		}
		return a.finishSave(now) || saved
	}
	a.reorderAggregators()
	return saved
}

func (a *archive) finishSave(now time.Time) bool {
	if a.schedule.version < a.saving.Version || slices.ContainsFunc(a.aggregators, func(a *aggregator) bool { return a.saved == nil }) {
		return false
	}
	c := a.saving
	for _, agg := range a.aggregators {
		c.Stripes, agg.saved = append(c.Stripes, *agg.saved), nil
	}
	a.saving, a.snapshot, a.wanted = nil, c.start(), false
	scored := a.scored == c.Version
	if scored {
		a.scored = 0
	}
	switch {
	case c.Version <= a.checkpoint.Version:
	case a.commitDue(now) || scored && a.committing == nil:
		a.commit(c, now)
	case scored && a.stored && c.Version > a.committing.Version:
		a.next = c
	}
	return true
}

// raiseFloor lets go of the updates that nobody needs any more. The last
// had that many bytes.
func (a *archive) raiseFloor(size int64) {
	floor := a.schedule.version
	for _, t := range a.trainers {
		if needs := t.needs(); needs >= a.floor && t.phase != excused {
			floor = min(floor, needs)
		}
	}
	perModel := min(a.checkpoint.Base.Weights.Size/max(size, 1), catchUpTurns/catchUpModels)
	floor = max(floor, a.schedule.version-max(catchUpRounds*a.cfg.Training.Fragments, catchUpModels*int(max(perModel, 0))))
	for _, c := range []*Checkpoint{a.saving, a.committing, a.next} {
		if c != nil && c.Version > 0 {
			floor = min(floor, c.Version)
		}
	}
	if floor > a.floor {
		a.updates, a.floor = a.updates[floor-a.floor:], floor
	}
}
