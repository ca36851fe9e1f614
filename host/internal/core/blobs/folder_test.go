package blobs

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestFoldersAreKeptUnderTheCapAndNeverHalfMade(t *testing.T) {
	const size = 1 << 20
	dir, fills := t.TempDir(), 0
	open := func() *Store {
		s, err := Open(dir, 5*size/2)
		require.NoError(t, err)
		s.reserve = 0
		return s
	}
	s := open()
	get := func(owner, name string) (string, func()) {
		path, release, err := s.Folder(t.Context(), owner, name, func(dir string) error {
			fills++
			return os.WriteFile(filepath.Join(dir, "file"), make([]byte, size), 0o600)
		})
		require.NoError(t, err)
		require.FileExists(t, filepath.Join(path, "file"))
		return path, release
	}

	first, release := get("lab", "a")
	release()
	_, held := get("lab", "a")
	require.Equal(t, 1, fills)
	second, release := get("other", "a")
	release()
	require.Equal(t, 2, fills, "another owner has its own")
	_, release = get("lab", "b")
	release()
	require.DirExists(t, first, "it is the oldest, but in use")
	require.NoDirExists(t, second)
	held()

	var half string
	_, _, err := s.Folder(t.Context(), "lab", "c", func(dir string) error {
		half = dir
		return errors.New("no such package")
	})
	require.EqualError(t, err, "no such package")
	require.NoDirExists(t, half)

	require.NoError(t, os.MkdirAll(half, 0o700)) // as after a crash
	s = open()
	require.NoDirExists(t, half)
	require.InDelta(t, 2*size, s.size, size/8)
	get("lab", "b")
	require.Equal(t, 3, fills)
}
