package train

import (
	"encoding/json"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	bolt "go.etcd.io/bbolt"

	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

func checkpointWith(losses ...float64) *round.Checkpoint {
	c := &round.Checkpoint{Version: len(losses)}
	for i, loss := range losses {
		c.Tally.History = append(c.Tally.History, round.Point{Round: i + 1, Metrics: map[string]float64{"loss": loss}})
	}
	return c
}

func newStore(t *testing.T) store.Store {
	s, _, err := store.Open(filepath.Join(t.TempDir(), "jobs.db"), time.Now())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func TestEachCheckpointGetsBackItsOwnHistory(t *testing.T) {
	s, first := newStore(t), checkpointWith(9, 8)
	// The last goes on from the older checkpoint, as when the newer is damaged.
	for _, kept := range [][]*round.Checkpoint{{first}, {checkpointWith(9, 8, 7, 6), first}, {checkpointWith(9, 8, 5), first}} {
		require.NoError(t, put(s, kept))
		stored, err := loadCheckpoints(s, "j")
		require.NoError(t, err)
		require.Equal(t, kept, stored)
	}
}

func TestACheckpointWritesNoMoreLateInALongRun(t *testing.T) {
	written := func(rounds int) int64 {
		s, last := newStore(t), checkpointWith(make([]float64, rounds)...)
		require.NoError(t, put(s, []*round.Checkpoint{last}))
		before := s.Stats().TxStats.PageAlloc
		require.NoError(t, put(s, []*round.Checkpoint{checkpointWith(make([]float64, rounds+1)...), last}))
		return s.Stats().TxStats.PageAlloc - before
	}
	require.Less(t, written(10_000), 2*written(100))
}

func TestAVersion1HistoryOpens(t *testing.T) {
	s := newStore(t)
	require.NoError(t, s.Write("j", func(tx store.Tx) error {
		return tx.Put("checkpoints", "", json.RawMessage(`[{"version":3,"points":1}]`))
	}))
	require.NoError(t, s.Update(func(tx *bolt.Tx) error {
		history, err := tx.CreateBucket([]byte("history"))
		require.NoError(t, err)
		points, err := history.CreateBucket([]byte("j"))
		require.NoError(t, err)
		return points.Put([]byte("000000000000"), []byte(`{"round":3,"samples":15,"time":"2026-01-02T03:04:05Z","metrics":{"loss":0.5}}`))
	}))
	stored, err := loadCheckpoints(s, "j")
	require.NoError(t, err)
	point := round.Point{Round: 3, Samples: 15, Time: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC), Metrics: map[string]float64{"loss": 0.5}}
	require.Equal(t, []*round.Checkpoint{{Version: 3, Tally: round.Tally{History: []round.Point{point}}}}, stored)
}

func put(s store.Store, kept []*round.Checkpoint) error {
	return s.Write("j", func(tx store.Tx) error { return putCheckpoints(tx, kept) })
}
