package scheduler

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	bolt "go.etcd.io/bbolt"

	"github.com/hypha-host/hypha/host/internal/round"
)

func reopen(t *testing.T, path string, bucket []byte, key, value string) (*store, uint64, error) {
	s, _, err := openStore(path, time.UnixMilli(5000))
	require.NoError(t, err)
	require.NoError(t, s.Update(func(tx *bolt.Tx) error { return tx.Bucket(bucket).Put([]byte(key), []byte(value)) }))
	require.NoError(t, s.Close())
	return openStore(path, time.UnixMilli(1000))
}

func TestAVersion1JobOpensAndTheIncarnationRisesWhateverTheClock(t *testing.T) {
	s, incarnation, err := reopen(t, filepath.Join(t.TempDir(), "jobs.db"), jobsBucket, "j", `{"id":"j","key":"K","state":"running",
		"created":"2026-01-02T03:04:05Z","manifest":{"digest":"d","size":9},"port":8000,"out":"/out",
		"files":[{"path":"a.sh","executable":true,"blob":{"digest":"f","size":1}}],
		"roster":[{"peer_id":"p","role":"trainer","price":2}],
		"spec":{"name":"n","kind":"train","workers":{"executor":"mlp","count":2,"memory":"1024B"},"train":{"grace":"2s"}}}`)
	require.NoError(t, err)
	defer s.Close()
	require.Equal(t, uint64(5001), incarnation)
	records, err := s.records()
	require.NoError(t, err)
	r := records[0]
	require.Equal(t, []any{"K", Running, "d", 8000, "/out", true, 2.0, int64(1024), 2 * time.Second},
		[]any{r.Key, r.State, r.Manifest.Digest, r.Port, r.Out, r.Files[0].Executable, r.Roster[0].Price, r.Spec.Workers.Memory.Bytes, r.Spec.Train.Grace.Duration})
}

func TestALaterFormatIsRefusedByName(t *testing.T) {
	_, _, err := reopen(t, filepath.Join(t.TempDir(), "jobs.db"), metaBucket, "meta", `{"version":2}`)
	require.ErrorContains(t, err, "jobs.db: its format is version 2")
}

func checkpointWith(losses ...float64) *round.Checkpoint {
	c := &round.Checkpoint{Version: len(losses)}
	for i, loss := range losses {
		c.Tally.History = append(c.Tally.History, round.Point{Round: i + 1, Metrics: map[string]float64{"loss": loss}})
	}
	return c
}

func newStore(t *testing.T) *store {
	s, _, err := openStore(filepath.Join(t.TempDir(), "jobs.db"), time.Now())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func TestEachCheckpointGetsBackItsOwnHistory(t *testing.T) {
	s, first := newStore(t), checkpointWith(9, 8)
	// The last goes on from the older checkpoint, as when the newer is damaged.
	for _, kept := range [][]*round.Checkpoint{{first}, {checkpointWith(9, 8, 7, 6), first}, {checkpointWith(9, 8, 5), first}} {
		require.NoError(t, s.putCheckpoints(record{ID: "j"}, kept))
		stored, err := s.checkpoints("j")
		require.NoError(t, err)
		require.Equal(t, kept, stored)
	}
}

func TestACheckpointWritesNoMoreLateInALongRun(t *testing.T) {
	written := func(rounds int) int64 {
		s, last := newStore(t), checkpointWith(make([]float64, rounds)...)
		require.NoError(t, s.putCheckpoints(record{ID: "j"}, []*round.Checkpoint{last}))
		before := s.Stats().TxStats.PageAlloc
		require.NoError(t, s.putCheckpoints(record{ID: "j"}, []*round.Checkpoint{checkpointWith(make([]float64, rounds+1)...), last}))
		return s.Stats().TxStats.PageAlloc - before
	}
	require.Less(t, written(10_000), 2*written(100))
}

func TestAVersion1HistoryOpens(t *testing.T) {
	s, _, err := reopen(t, filepath.Join(t.TempDir(), "jobs.db"), []byte("checkpoints"), "j", `[{"version":3,"points":1}]`)
	require.NoError(t, err)
	defer s.Close()
	require.NoError(t, s.Update(func(tx *bolt.Tx) error {
		points, err := tx.Bucket([]byte("history")).CreateBucket([]byte("j"))
		require.NoError(t, err)
		return points.Put([]byte("000000000000"), []byte(`{"round":3,"samples":15,"time":"2026-01-02T03:04:05Z","metrics":{"loss":0.5}}`))
	}))
	stored, err := s.checkpoints("j")
	require.NoError(t, err)
	point := round.Point{Round: 3, Samples: 15, Time: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC), Metrics: map[string]float64{"loss": 0.5}}
	require.Equal(t, []*round.Checkpoint{{Version: 3, Tally: round.Tally{History: []round.Point{point}}}}, stored)
}
