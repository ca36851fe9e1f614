package usage

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk"
)

func open(t *testing.T, path string) *Record {
	r, err := Open(path)
	require.NoError(t, err)
	return r
}

func TestTheRecordOutlivesACrashAndCountsFromMidnight(t *testing.T) {
	path, now := filepath.Join(t.TempDir(), "usage.jsonl"), time.Date(2030, 1, 9, 3, 0, 0, 0, time.FixedZone("", 7200))
	r := open(t, path)
	for _, hours := range []float64{1, 4} {
		r.Note(Entry{Lease: "a", Scheduler: "s", Resources: sdk.Resources{CPU: 2}, Started: now.Add(-5 * time.Hour), Seconds: hours * 3600})
		require.NoError(t, r.Save())
	}
	require.NoError(t, write(path, os.O_APPEND, []byte(`{"lease":"to`)))
	r = open(t, path)
	r.Note(Entry{Lease: "b", Scheduler: "old", Started: now.Add(-2 * week), Seconds: 1, EndedBecause: "released"})
	require.NoError(t, r.Save())

	r = open(t, path)
	require.Len(t, r.Entries(), 2)
	require.Equal(t, "the host was killed", r.Entries()[0].EndedBecause)
	require.Equal(t, map[string]sdk.Use{"s": {Today: 4, Week: 8}}, r.Use(now))
}

func TestTheRecordIsBounded(t *testing.T) {
	path := filepath.Join(t.TempDir(), "usage.jsonl")
	var text bytes.Buffer
	for i := range 3 * maxEntries {
		fmt.Fprintf(&text, "{\"lease\":\"%d\"}\n", i)
	}
	require.NoError(t, os.WriteFile(path, text.Bytes(), 0o600))
	r := open(t, path)
	r.Note(Entry{Lease: "last"})
	require.NoError(t, r.Save())
	saved, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, 1+maxEntries, bytes.Count(saved, []byte("\n")))
	require.Equal(t, "last", open(t, path).Entries()[maxEntries-1].Lease)
}
