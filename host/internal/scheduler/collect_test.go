package scheduler

import (
	"math"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk/bridge"
)

func TestAWorkersFileNamesAndSizesAreCheckedBeforeAnyIsFetched(t *testing.T) {
	check := func(mayHide bool, size int64, names ...string) error {
		var files []control.File
		for _, name := range names {
			files = append(files, control.File{Path: name, Blob: bridge.Blob{Size: size}})
		}
		return checkOutputs(files, mayHide, 100)
	}
	require.NoError(t, check(true, 25, "a", "b/a", "b/c", ".hidden"))
	for _, name := range []string{"", ".", "..", "../a", "/a", "a//b", "a/", "a\x00", strings.Repeat("n", 256), "a/.bashrc"} {
		require.ErrorContains(t, check(false, 0, name), "hidden, malformed or outside", "%q", name)
	}
	for _, names := range [][]string{{"a", "a"}, {"a", "a/b"}, {"a/b/c", "a/b"}} {
		require.ErrorContains(t, check(true, 0, names...), "twice", names)
	}
	for _, size := range []int64{51, math.MaxInt64} {
		require.ErrorIs(t, check(true, size, "a", "b"), syscall.ENOSPC)
	}
	require.ErrorContains(t, check(true, -1, "a"), "below 0")
}
