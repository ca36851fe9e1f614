package train

import (
	"context"
	"maps"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

const (
	journalTable = "journal"
	// journalRest keeps writing the journal to a twentieth of the time.
	journalRest = 20
)

// A journal is written beside the run, and may lag behind it. What it lacks only
// sends a restarted job back to its checkpoint.
type journal struct {
	Run   *round.Journal `json:"run,omitempty"`
	Spent spent          `json:"spent"`
}

// spent counts work that was lost too, unlike a checkpoint's tally.
type spent struct {
	Leased time.Duration `json:"leased"` // by trainers
	Bytes  int64         `json:"bytes"`
}

func (t *training) spentSoFar() spent {
	return spent{t.spent.Leased + t.Leased, t.spent.Bytes + t.job.Moved() + t.job.Meter.Moved.Load()}
}

func (t *training) readJournal() *round.Journal {
	var j journal
	if t.job.Store.Read(t.job.ID, func(tx store.Tx) error { return tx.Get(journalTable, "", &j) }) != nil {
		return nil
	}
	t.spent = j.Spent
	return j.Run
}

func (t *training) keepJournal(ctx context.Context) {
	write := func() time.Duration {
		var j journal
		t.job.Do(func() {
			j = journal{t.Run.Journal(), t.spentSoFar()}
			// Like a commit, it writes within the event, so that the ranking never names files that are gone.
			if best := t.rank(t.kept); !maps.Equal(best, t.best) && t.job.Store.Write(t.job.ID, func(tx store.Tx) error { return tx.Put(bestTable, "", best) }) == nil {
				t.best = best
			}
		})
		began := time.Now()
		_ = t.job.Store.Write(t.job.ID, func(tx store.Tx) error { return tx.Put(journalTable, "", j) }) // a commit reports a full disk
		return time.Since(began)
	}
	for t.marked.Wait(ctx) {
		wait.Sleep(ctx, journalRest*write())
	}
	write()
}
