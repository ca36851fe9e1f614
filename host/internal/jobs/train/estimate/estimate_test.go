package estimate

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
)

func job(t *testing.T, train string) jobfile.Job {
	j, err := jobfile.Parse("j.toml", []byte("kind = 'train'\ndata.dataset = 'd'\nworkers = {executor = 'mlp', count = 4}\n[train]\n"+train), 0)
	require.NoError(t, err)
	return j
}

func TestARoundIsItsComputeAndItsExchange(t *testing.T) {
	// The aggregator moves four models of 9.216 MB each way, at 0.95 of 8 Mbit/s.
	e := Round(job(t, "samples_per_round = 12800"), Conditions{Weights: 2_304_000, Step: time.Second, Bandwidth: 8e6, AggregatorBandwidth: 8e6, RoundTrip: time.Second})
	require.InDelta(t, 50+2*4*9.216/0.95+5, e.RoundSeconds, 1e-6)
	require.Equal(t, int64(8*9_216_000), e.UpdateBytes)
}

func TestSuggestionsDoWhatTheySayAndThenStop(t *testing.T) {
	c := Conditions{Weights: 124e6, Step: 400 * time.Millisecond, Bandwidth: 50e6, AggregatorBandwidth: 50e6}
	train := ""
	for _, s := range Suggest(job(t, train), c) {
		train += s.Setting + "\n"
		require.InDelta(t, s.Utilisation, Round(job(t, train), c).Utilisation, 1e-9, train)
	}
	require.GreaterOrEqual(t, Round(job(t, train), c).Utilisation, goal)
	require.Empty(t, Suggest(job(t, train), c))
}

func TestAWholeJobAddsItsStartAndItsEnd(t *testing.T) {
	// One copy of the model takes 10 s, and 400 steps of 1 s make four rounds.
	c := Conditions{Weights: 2_304_000, Step: time.Second, Bandwidth: 9.216e6 * 8 / 0.95 / 10, Rows: 4 * 64 * 400}
	e := Round(job(t, "samples_per_round = 25600"), c)
	require.Equal(t, 4, e.Aggregators)
	require.InDelta(t, 100+2*7.5, e.RoundSeconds, 1e-6)
	require.InDelta(t, 400/(14.5+4*116.5+10), e.OverallUtilisation, 1e-6)
	require.InDelta(t, 0.9, Round(job(t, ""), c).Utilisation, 1e-6)
}
