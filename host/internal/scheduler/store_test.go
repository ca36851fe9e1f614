package scheduler

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	bolt "go.etcd.io/bbolt"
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
