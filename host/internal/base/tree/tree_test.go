package tree

import (
	"archive/tar"
	"bytes"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAnArchiveWritesOnlyPlainFilesWithinItsFolderAndLimits(t *testing.T) {
	file := func(name string, size int64) tar.Header {
		return tar.Header{Typeflag: tar.TypeReg, Name: name, Size: size}
	}
	for name, headers := range map[string][]tar.Header{
		"above":         {file("../a", 0)},
		"absolute":      {file("/a", 0)},
		"a link":        {{Typeflag: tar.TypeSymlink, Name: "a", Linkname: ".."}},
		"twice":         {file("a", 0), file("a", 0)},
		"within a file": {file("a", 0), file("a/b", 0)},
		"too many":      {file("a", 0), file("b", 0), file("c", 0)},
		"too large":     {file("a", 6), file("b", 6)},
	} {
		var data bytes.Buffer
		w := tar.NewWriter(&data)
		for _, h := range headers {
			require.NoError(t, w.WriteHeader(&h))
			_, _ = w.Write(make([]byte, h.Size))
		}
		require.NoError(t, w.Close())
		outer := t.TempDir()
		require.NoError(t, os.Mkdir(filepath.Join(outer, "in"), 0o700))
		err := Unpack(&data, filepath.Join(outer, "in"), Limits{Entries: 2, NameLength: 100, Bytes: 10})
		require.Error(t, err, name)
		require.NotErrorAs(t, err, new(*fs.PathError), "%s is the sender's fault", name)
		require.NoFileExists(t, filepath.Join(outer, "a"))
	}
}
