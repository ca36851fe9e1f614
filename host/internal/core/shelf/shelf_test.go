package shelf

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

func TestAFullDiskLeavesWhatWasThereAndNothingElse(t *testing.T) {
	s := Shelf(t.TempDir())
	old, err := s.Copy(strings.NewReader("old"))
	require.NoError(t, err)
	require.ErrorIs(t, s.Fill(strings.Repeat("0", 64), func(f *os.File) error {
		_, _ = f.WriteString("half")
		return syscall.ENOSPC
	}), syscall.ENOSPC)
	entries, _ := os.ReadDir(string(s))
	require.Len(t, entries, 1)
	require.NoError(t, s.Verify(old))
}

func TestKeepRemovesOtherFilesAndWhatACrashLeft(t *testing.T) {
	s := Shelf(t.TempDir())
	kept, _ := s.Copy(strings.NewReader("kept"))
	_, _ = s.Copy(strings.NewReader("old"))
	require.NoError(t, os.WriteFile(s.scratch(), nil, 0o600))
	require.NoError(t, s.Keep([]bridge.Blob{kept}))
	entries, _ := os.ReadDir(string(s))
	require.Len(t, entries, 1)
	require.NoError(t, s.Verify(kept))
}

func TestADigestFromAPeerIsNoPath(t *testing.T) {
	s := Shelf(t.TempDir())
	_, err := s.Open("..")
	require.ErrorIs(t, err, os.ErrNotExist)
	require.ErrorContains(t, s.Fill("../x", nil), "not a digest")
}
