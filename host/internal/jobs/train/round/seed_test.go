package round

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

func TestTheSchedulerPassesOnTheFirstWeightsToThoseThatItTakesThemFrom(t *testing.T) {
	now := time.Unix(1e9, 0)
	r, err := New(testConfig(), nil, nil, now)
	require.NoError(t, err)
	var trainers []string
	for i := range 20 {
		trainers = append(trainers, fmt.Sprint("t", i))
		r.AddTrainer(trainers[i], trainers[i], now)
	}
	base := &bridge.Base{Weights: bridge.Blob{Digest: "first", Size: 1000}}
	for _, id := range trainers {
		r.Report(id, bridge.Report{Level: bridge.Level, Version: -1, Trainer: &bridge.TrainerReport{Base: base}}, now)
	}
	sources := r.Effects().Commit.Base.Weights.Peers
	require.Len(t, sources, maxHolders)
	for _, id := range trainers {
		holders := r.Order(id).Base.Weights.Peers
		require.Equal(t, "t0", holders[0])
		require.Equal(t, slices.Contains(sources, id), slices.Contains(holders[:maxHolders], "scheduler"), id)
	}
}

// The trainer that gives the first weights is ready long before they have reached anyone else.
func TestTheFirstTurnWaitsForTrainersFromWhenItCouldHaveBegun(t *testing.T) {
	cfg := testConfig()
	g := newRig(t, cfg, nil)
	for _, id := range []string{"a", "b", "c"} {
		g.join(id)
	}
	for range 3 {
		g.train(0, "a")
	}
	g.wait(10 * startGraces * cfg.Grace)
	g.aggregate()
	g.wait(cfg.Grace)
	g.catchUp("b")
	require.EqualValues(t, -1, g.share("a"), "it has begun without c")
	g.wait(startGraces * cfg.Grace)
	require.EqualValues(t, []int64{60, 60, -1}, []int64{g.share("a"), g.share("b"), g.share("c")})
}
