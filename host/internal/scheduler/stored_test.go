package scheduler

import (
	"encoding/json"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

func reopen(t *testing.T, path, table, key, value string) (store.Store, uint64, error) {
	s, _, err := store.Open(path, time.UnixMilli(5000))
	require.NoError(t, err)
	require.NoError(t, s.Write(key, func(tx store.Tx) error { return tx.Put(table, "", json.RawMessage(value)) }))
	require.NoError(t, s.Close())
	return store.Open(path, time.UnixMilli(1000))
}

func newStore(t *testing.T) store.Store {
	s, _, err := store.Open(filepath.Join(t.TempDir(), "jobs.db"), time.Now())
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

func TestAVersion1JobOpensAndTheIncarnationRisesWhateverTheClock(t *testing.T) {
	s, incarnation, err := reopen(t, filepath.Join(t.TempDir(), "jobs.db"), "jobs", "j", `{"id":"j","key":"K","state":"running",
		"created":"2026-01-02T03:04:05Z","manifest":{"digest":"d","size":9},"port":8000,"out":"/out",
		"files":[{"path":"a.sh","executable":true,"blob":{"digest":"f","size":1}}],
		"roster":[{"peer_id":"p","role":"trainer","price":2}],
		"spec":{"name":"n","kind":"train","workers":{"executor":"mlp","count":2,"memory":"1024B"},"train":{"grace":"2s"}}}`)
	require.NoError(t, err)
	defer s.Close()
	require.Equal(t, uint64(5001), incarnation)
	records, err := store.All[Shared[storedJob]](s, "", jobsTable)
	require.NoError(t, err)
	r := job{storedJob: records["j"].Common, own: records["j"].Own}
	var file jobfile.Job
	var own struct{ Port int }
	require.NoError(t, r.Recall(&file, &own))
	require.Equal(t, []any{"K", Running, "d", 8000, "/out", true, 2.0, int64(1024), 2 * time.Second},
		[]any{r.Key, r.State, r.Manifest.Digest, own.Port, r.Out, r.Files[0].Executable, r.Roster[0].Price, file.Workers.Memory.Bytes, file.Train.Grace.Duration})
}

func TestALaterFormatIsRefusedByName(t *testing.T) {
	_, _, err := reopen(t, filepath.Join(t.TempDir(), "jobs.db"), "meta", "meta", `{"version":2}`)
	require.ErrorContains(t, err, "jobs.db: its format is version 2")
}

func TestAFieldThatTheSchedulerClearsDoesNotComeBackAsTheKinds(t *testing.T) {
	var s Shared[storedJob]
	require.NoError(t, json.Unmarshal([]byte(`{"id":"j","reason":"old","port":80}`), &s))
	s.Common.Reason = ""
	var again map[string]any
	require.NoError(t, Recode(s, &again))
	require.NotContains(t, again, "reason")
	require.Equal(t, 80.0, again["port"])
}
