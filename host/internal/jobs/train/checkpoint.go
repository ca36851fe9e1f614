package train

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	checkpointsTable = "checkpoints" // the last two, newest first
	historyTable     = "history"     // points, by their place in it
	maxFetches       = 16
)

// restore returns the newest stored checkpoint that is whole, or nil if the job
// has none yet.
func (t *training) restore() (*round.Checkpoint, error) {
	stored, err := loadCheckpoints(t.job.Store, t.job.ID)
	err = errors.Join(err, t.job.Store.Read(t.job.ID, func(tx store.Tx) error { return tx.Get(bestTable, "", &t.best) }))
	if err != nil || len(stored) == 0 {
		return nil, err
	}
	var damage error
	for i, c := range stored {
		var flaw error
		for _, blob := range c.Blobs() {
			if err := t.job.Shelf.Verify(blob); err != nil {
				flaw = err
			}
		}
		if flaw != nil {
			damage = cmp.Or(damage, flaw)
			t.note("the checkpoint of round %d cannot be used: %v", c.Tally.Rounds, flaw)
			continue
		}
		if n := len(t.job.Dataset.Train); n > 0 && c.Ledger.Opened > n*t.file.Data.Epochs {
			return nil, fmt.Errorf("data.epochs is %d, and its checkpoint is in epoch %d already; raise that and resume, or take the weights with `hypha job export`",
				t.file.Data.Epochs, (c.Ledger.Opened-1)/n+1)
		}
		t.kept = stored[i:]
		t.note("going on from the checkpoint of round %d", c.Tally.Rounds)
		return c, t.job.Shelf.Keep(t.needed())
	}
	return nil, fmt.Errorf("its checkpoint cannot be used: %w; restore that file and resume, or run the job anew with another --out", damage)
}

// commit fetches a checkpoint's files and then records it, in the background.
func (t *training) commit(ctx context.Context, c *round.Checkpoint) {
	t.disk.Lock()
	defer t.disk.Unlock()
	// Side by side, since the stripes are on different uplinks.
	fetches, fetching := errgroup.WithContext(ctx)
	fetches.SetLimit(maxFetches)
	for _, blob := range c.Blobs() {
		fetches.Go(func() error {
			return t.job.Shelf.Fill(blob.Digest, func(f *os.File) error { return t.job.Fetch(fetching, t.job.Key, blob, f) })
		})
	}
	err := fetches.Wait()
	var needed []bridge.Blob
	t.job.Do(func() {
		defer func() { needed = t.needed() }()
		if !t.Run.Commits(c) || ctx.Err() != nil {
			return
		}
		kept := append([]*round.Checkpoint{c}, t.kept[:min(len(t.kept), 1)]...)
		best := t.rank(append(kept[:1:1], t.kept...))
		if err == nil {
			err = t.job.Store.Write(t.job.ID, func(tx store.Tx) error {
				return errors.Join(putCheckpoints(tx, kept), tx.Put(bestTable, "", best), t.job.Record(tx))
			})
		}
		if err == nil {
			t.kept, t.best = kept, best
		}
		t.Run.Committed(c, err, t.job.Now())
		t.Act()
	})
	if err := t.job.Shelf.Keep(needed); err != nil {
		t.note("could not remove an old checkpoint: %v", err)
	}
}

// needed returns all that the job's shelf must keep.
func (t *training) needed() (needed []bridge.Blob) {
	for _, f := range t.job.Files {
		needed = append(needed, f.Blob)
	}
	for _, c := range t.kept {
		needed = append(needed, c.Blobs()...)
	}
	for _, r := range t.best {
		needed = append(needed, r.Checkpoint.Blobs()...)
	}
	return needed
}

// Revise implements scheduler.Reviser.
func (Kind) Revise(tx store.Tx, changed []string) (fixed []string, err error) {
	var stored []storedCheckpoint
	if err := tx.Get(checkpointsTable, "", &stored); err != nil || len(stored) == 0 || stored[0].Version == 0 || stored[0].Tally.Still > 0 {
		return nil, err
	}
	if slices.Contains(changed, "train.codec") {
		// A state holds the residual of the codec that made it.
		for i, c := range stored {
			stored[i].Checkpoint = withoutState(c.Checkpoint)
		}
		err = tx.Put(checkpointsTable, "", stored)
	}
	// The ledger's order follows the seed, and a version counts fragments.
	return []string{"kind", "data.dataset", "data.digest", "data.seed", "train.fragments"}, err
}

// Derives implements scheduler.Deriver.
func (Kind) Derives(key string) bool { return strings.HasPrefix(key+".", "train.auto.") }

// Extends implements scheduler.Extender.
func (Kind) Extends(key string) bool { return key == "data.epochs" }

// A storedCheckpoint has the first Points of its job's history.
type storedCheckpoint struct {
	*round.Checkpoint
	Points int `json:"points"`
}

func pointKey(i int) string { return fmt.Sprintf("%012d", i) }

func loadCheckpoints(db store.Store, job string) (kept []*round.Checkpoint, err error) {
	err = db.Read(job, func(tx store.Tx) error {
		var stored []storedCheckpoint
		var history []round.Point
		err := tx.Get(checkpointsTable, "", &stored)
		for _, c := range stored {
			for i := len(history); i < c.Points; i++ {
				history = append(history, round.Point{})
				err = cmp.Or(err, tx.Get(historyTable, pointKey(i), &history[i]))
			}
			c.Tally.History, kept = history[:c.Points:c.Points], append(kept, c.Checkpoint)
		}
		return err
	})
	return kept, err
}

// putCheckpoints stores the first of kept. The others are stored already, and
// their history is the start of its own, so only the rest is written.
func putCheckpoints(tx store.Tx, kept []*round.Checkpoint) error {
	var stored []storedCheckpoint
	for _, c := range kept {
		stored = append(stored, storedCheckpoint{c, len(c.Tally.History)})
	}
	history, written := kept[0].Tally.History, 0
	if len(stored) > 1 {
		written = stored[1].Points
	}
	err := tx.Put(checkpointsTable, "", stored)
	for i := written; i < len(history) && err == nil; i++ {
		err = tx.Put(historyTable, pointKey(i), history[i])
	}
	return err
}
