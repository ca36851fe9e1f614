package round

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

func TestHeldRowsCountWithTheTurnThatLearnsThem(t *testing.T) {
	g := newRigAt(bridge.Level, t, testConfig(), nil, "a", "b")
	g.puppets["a"].lag = 20
	g.play(1, "a", "b")
	g.wantUsed(100, "after a turn in which one trainer holds 20")
	require.Equal(t, []int64{40, 60}, []int64{g.steps[0].Accepted[0].Samples, g.steps[0].Accepted[1].Samples})
	g.play(9, "a", "b")
	g.wantUsed(1180, "once every row is dealt")
	require.True(t, g.Order("a").Trainer.Turns[0].Last)
	g.complete("a", "b")
	require.Empty(t, g.evicted)
}

func TestAStopDoesNotWaitForHeldRows(t *testing.T) {
	g := newRigAt(bridge.Level, t, testConfig(), nil, "a")
	g.puppets["a"].lag = 20
	g.play(1, "a")
	g.puppets["a"].Finish = true
	g.catchUp("a")
	g.play(4, "a")
	require.NotNil(t, g.result)
	g.wantUsed(100, "after the stop")
}

func TestEveryHeldRowIsCountedOnceWhoeverIsLost(t *testing.T) {
	restarts := 0
	for seed := range uint64(200) {
		chance, cfg := rand.New(rand.NewPCG(seed, 0)), testConfig()
		cfg.Training.Fragments = 1 + chance.IntN(3)
		cfg.Overlap = chance.IntN(cfg.Training.Fragments)
		g, live := newRigAt(bridge.Level, t, cfg, nil), map[string]bool{}
		for step := 0; g.result == nil && step < 2000; step++ {
			if id := fmt.Sprint("t", step); len(live) < 3 {
				g.join(id)
				live[id], g.puppets[id].lag = true, 10*chance.Int64N(4)
			}
			id := slices.Sorted(maps.Keys(live))[chance.IntN(len(live))]
			if g.train(whole, id); step < 300 && g.Used() > 1000 && chance.IntN(4) == 0 {
				g.leave(id)
				delete(live, id)
			}
			g.aggregate()
			g.wait(TickEvery)
			for id := range live {
				if g.evicted[id] != "" {
					require.Contains(t, g.evicted[id], "must start again", "seed %d", seed)
					delete(live, id)
					restarts++
				}
			}
		}
		require.NotNil(t, g.result, "seed %d\n%s", seed, g.notes)
		require.EqualValues(t, 1200, tallied(g.Progress().Tally), "seed %d", seed)
	}
	require.Positive(t, restarts, "no trainer was ever spent when rows came back")
}
