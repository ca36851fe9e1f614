package prepare

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

func TestStandardizedFeaturesHaveMeanZeroAndDeviationOne(t *testing.T) {
	table := files{"t.csv": "year,flat,small,label\n10000001,5,0.5,a\n10000003,5,1.5,b\n"}
	for _, when := range []Standardize{IfLarge, Always} {
		r := prepared(t, table, Options{Standardize: when})
		require.Equal(t, &dataset.Scaling{Mean: []float64{10000002, 5, 1}, Scale: []float64{1, 1, 0.5}}, r.Manifest.Scaling)
		require.ElementsMatch(t, [][]float32{{-1, 0, -1}, {1, 0, 1}}, tensor[float32](t, r, r.Manifest.Train, "inputs"))
	}
	r := prepared(t, table, Options{})
	require.Nil(t, r.Manifest.Scaling)
	require.Contains(t, r.notes, "--standardize scales them")
}

func TestTheTestSplitIsScaledByTheTrainingRows(t *testing.T) {
	r := prepared(t, files{"train.csv": "x,label\n1,a\n3,b\n", "test.csv": "x,label\n12,a\n"}, Options{Standardize: Always})
	require.Equal(t, [][]float32{{10}}, tensor[float32](t, r, r.Manifest.Test, "inputs"))
}

func TestSmallFeaturesAreLeftAsTheyAre(t *testing.T) {
	r := prepared(t, files{"t.csv": "x,label\n1,a\n3,b\n"}, Options{Standardize: IfLarge})
	require.Nil(t, r.Manifest.Scaling)
	require.NotContains(t, r.notes, "standardize")
}
