package store

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func open(t *testing.T, path string) Store {
	t.Helper()
	s, _, err := Open(path, time.Now())
	require.NoError(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

var large = strings.Repeat("x", 20_000) // over several pages

func filled(t *testing.T) (path string) {
	path = filepath.Join(t.TempDir(), "jobs.db")
	s := open(t, path)
	for i := range 5 {
		require.NoError(t, s.Write("job", func(tx Tx) error {
			return errors.Join(tx.Put("checkpoints", "", i), tx.Put("history", fmt.Sprint(i), large))
		}))
	}
	require.NoError(t, s.Write("removed", func(tx Tx) error { return tx.Put("checkpoints", "", 9) }))
	require.NoError(t, s.Write("removed", Tx.Forget))
	require.NoError(t, s.Close())
	return path
}

func requireWhole(t *testing.T, s Store) {
	t.Helper()
	checkpoints, err := All[int](s, "", "checkpoints")
	require.NoError(t, err)
	require.Equal(t, map[string]int{"job": 4}, checkpoints)
	history, err := All[string](s, "job", "history")
	require.NoError(t, err)
	require.Len(t, history, 5)
	require.Equal(t, large, history["0"])
}

func TestDamageAnywhereIsNamedOrHarmless(t *testing.T) {
	whole, err := os.ReadFile(filled(t))
	require.NoError(t, err)
	page, named := os.Getpagesize(), 0
	// The first two pages are bbolt's own spare copies of each other.
	for at := 2 * page; at < len(bytes.TrimRight(whole, "\x00")); at += page {
		zeroed := bytes.Clone(whole)
		clear(zeroed[at : at+page])
		for _, content := range [][]byte{whole[:at], zeroed} {
			path := filepath.Join(t.TempDir(), "jobs.db")
			require.NoError(t, os.WriteFile(path, content, 0o600))
			if err := Check(path); err == nil {
				requireWhole(t, open(t, path))
				continue
			}
			_, _, err := Open(path, time.Now())
			require.ErrorContains(t, err, path+" is damaged")
			named++
		}
	}
	require.NotZero(t, named)
}

func TestLostDatabaseIsRebuiltFromTheCopies(t *testing.T) {
	for name, before := range map[string]func(path string){
		"as written": func(string) {},
		"with a torn line": func(path string) {
			require.NoError(t, appendLine(filepath.Join(copiesBeside(path), "job"+copySuffix), []byte(`[{"table":"checkpoints","val`)))
		},
		"of a release that kept none": func(path string) {
			require.NoError(t, os.RemoveAll(copiesBeside(path)))
			require.NoError(t, open(t, path).Close())
		},
	} {
		t.Run(name, func(t *testing.T) {
			path := filled(t)
			before(path)
			require.NoError(t, os.Remove(path))
			requireWhole(t, open(t, path))
		})
	}
}

func TestWhatAFinishedJobForgotIsNotRebuilt(t *testing.T) {
	path := filepath.Join(t.TempDir(), "jobs.db")
	s := open(t, path)
	require.NoError(t, s.Write("job", func(tx Tx) error { return tx.Put("checkpoints", "", 1) }))
	require.NoError(t, s.Write("job", func(tx Tx) error { return errors.Join(tx.Forget(), tx.Put("details", "", 2)) }))
	require.NoError(t, errors.Join(s.Close(), os.Remove(path)))
	s = open(t, path)
	for table, want := range map[string]map[string]int{"checkpoints": {}, "details": {"job": 2}} {
		got, err := All[int](s, "", table)
		require.NoError(t, err)
		require.Equal(t, want, got, table)
	}
}

func TestCopyDoesNotGrowWithValuesThatWereReplaced(t *testing.T) {
	s := open(t, filepath.Join(t.TempDir(), "jobs.db"))
	for range 10 {
		require.NoError(t, s.Write("job", func(tx Tx) error { return tx.Put("details", "", strings.Repeat("x", leastRoom/3)) }))
	}
	info, err := os.Stat(s.copies.path("job"))
	require.NoError(t, err)
	require.Less(t, info.Size(), int64(2*leastRoom))
}
