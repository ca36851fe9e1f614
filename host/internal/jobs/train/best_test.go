package train

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
)

func TestACheckpointIsRankedOnlyByItsOwnScores(t *testing.T) {
	var history []round.Point
	for version, scores := range [][2]float64{1: {0.9, 0.5}, 2: {0.4, 0.7}, 3: {0.1, 0.99}, 4: {0.6, 0.8}} {
		history = append(history, round.Point{Version: version, Metrics: map[string]float64{"test_loss": scores[0], "test_accuracy": scores[1]}})
	}
	var best ranking
	for _, version := range []int{0, 1, 2, 4, 5} { // 3 was not saved, and 5 not scored
		best = best.with(&round.Checkpoint{Version: version}, history)
	}
	require.Len(t, best, 2)
	require.Equal(t, 2, best["test_loss"].Checkpoint.Version)
	require.Equal(t, 4, best["test_accuracy"].Checkpoint.Version)
}

func TestAMetricsNameSaysWhichWayIsBetter(t *testing.T) {
	for _, name := range []string{"loss", "test_error_rate", "test_rmse", "test_perplexity", "test_wer"} {
		require.True(t, lowerIsBetter(name), name)
	}
	for _, name := range []string{"test_accuracy", "test_f1", "test_power", "test_map"} {
		require.False(t, lowerIsBetter(name), name)
	}
}
