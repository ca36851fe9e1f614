//go:build full

package prepare

import (
	"os"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

func TestFashionMNISTHasItsPublishedShape(t *testing.T) {
	const source = "/usr/share/datasets/fashion-mnist"
	if _, err := os.Stat(source); err != nil && os.Getenv("CI") == "" {
		t.Skip("needs Debian's dataset-fashion-mnist")
	}
	out := t.TempDir()
	m, err := Run(t.Context(), Options{Source: source, Out: out})
	require.NoError(t, err)
	require.Equal(t, "inputs U8 [n, 28, 28]", m.Tensors[0].String())
	r := result{Dataset: &dataset.Dataset{Dir: out, Manifest: m}}
	for each, split := range map[int][]dataset.Slice{6000: m.Train, 1000: m.Test} {
		counts := make([]int, len(m.Classes))
		for _, l := range tensor[int64](t, r, split, "labels") {
			counts[l[0]]++
		}
		require.Equal(t, slices.Repeat([]int{each}, 10), counts)
	}
}
