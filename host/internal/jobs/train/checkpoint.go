package scheduler

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// restore returns the newest stored checkpoint that is whole, or nil if the job
// has none yet.
func (t *training) restore() (*round.Checkpoint, error) {
	stored, err := t.s.store.checkpoints(t.ID)
	if err != nil || len(stored) == 0 {
		return nil, err
	}
	var damage error
	for i, c := range stored {
		var flaw error
		for _, blob := range c.Blobs() {
			if err := t.shelf.Verify(blob); err != nil {
				flaw = err
			}
		}
		if flaw != nil {
			damage = cmp.Or(damage, flaw)
			t.log.note("the checkpoint of round %d cannot be used: %v", c.Tally.Rounds, flaw)
			continue
		}
		t.kept = stored[i:]
		t.log.note("going on from the checkpoint of round %d", c.Tally.Rounds)
		return c, t.prune()
	}
	return nil, fmt.Errorf("its checkpoint cannot be used: %w; restore that file and resume, or run the job anew with another --out", damage)
}

// commit fetches a checkpoint's files and then records it, in the background.
func (t *training) commit(ctx context.Context, c *round.Checkpoint) {
	t.disk.Lock()
	defer t.disk.Unlock()
	var err error
	for _, blob := range c.Blobs() {
		if err == nil {
			err = t.shelf.Fill(blob.Digest, func(f *os.File) error { return t.fetch(ctx, t.Key, blob, f) })
		}
	}
	t.locked(func() {
		if !t.run.Commits(c) || t.ctx.Err() != nil {
			return
		}
		kept := append([]*round.Checkpoint{c}, t.kept[:min(len(t.kept), 1)]...)
		if err == nil {
			err = t.s.store.putCheckpoints(t.record, kept)
		}
		if err == nil {
			t.kept = kept
		}
		t.run.Committed(c, err, time.Now())
		t.act()
	})
	if err := t.prune(); err != nil {
		t.log.note("could not remove an old checkpoint: %v", err)
	}
}

func (t *training) prune() error {
	var needed []bridge.Blob
	for _, f := range t.Files {
		needed = append(needed, f.Blob)
	}
	for _, c := range t.kept {
		needed = append(needed, c.Blobs()...)
	}
	return t.shelf.Keep(needed)
}
