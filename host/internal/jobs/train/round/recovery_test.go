package round

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// The simulation covers recovery with honest tasks.

func TestOnlyStripesThatMostTrainersAgreeOnAreLoaded(t *testing.T) {
	for digests, want := range map[[3]string]string{{"wrong", "right", "right"}: "right", {"one", "two", "three"}: ""} {
		cfg, trainers := testConfig(), []string{"a", "b", "c"}
		cfg.CheckpointEvery = time.Hour
		g := newRigAt(bridge.Level, t, cfg, nil, trainers...)
		g.play(4, trainers...)
		g.catchUp(trainers...)
		g.leave("x0")
		g.join("x1")
		g.catchUp(trainers...)
		g.wantUsed(480, "while the trainers hold the weights")
		for i, id := range trainers {
			require.Nil(t, g.Order("x1").Start)
			g.puppets[id].Cut = &bridge.Start{Version: 4, Stripes: []bridge.Stripe{{Weights: bridge.Blob{Digest: digests[i]}}}}
			g.train(0, id)
		}
		if want == "" {
			g.wantUsed(0, "when all differ")
		} else {
			require.Equal(t, bridge.Blob{Digest: want, Peers: []string{"b", "c"}}, g.Order("x1").Start.Stripes[0].Weights)
		}
	}
}

func TestAGuardedJobTakesNoWeightsFromALoneTrainer(t *testing.T) {
	cfg, trainers := testConfig(), []string{"a", "b", "c"}
	cfg.CheckpointEvery, cfg.Training.Aggregation = time.Hour, "median"
	g := newRigAt(bridge.Level, t, cfg, nil, trainers...)
	g.play(4, trainers...)
	g.leave("x0")
	g.join("x1")
	g.catchUp("a")
	g.wait(10 * cfg.Grace)
	g.catchUp("a")
	g.puppets["a"].Cut = &bridge.Start{Version: 3, Stripes: []bridge.Stripe{{Weights: bridge.Blob{Digest: "its own"}}}}
	g.catchUp("a")
	g.wait(10 * cfg.Grace)
	require.Equal(t, 3, g.Order("a").Trainer.Cut.Version)
	require.Nil(t, g.Order("x1").Start)
}

func TestAJobThatKeepsReturningToOneCheckpointSaysSo(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	for range maxReturns {
		require.Empty(t, g.Progress().Warnings)
		g.leave("x0")
		g.join("x0")
		g.catchUp("a")
	}
	require.Contains(t, g.Progress().Warnings[0], "keeps returning to round 0")
}

func TestScoringThatMovesIsNoHang(t *testing.T) {
	cfg := testConfig()
	cfg.Test, cfg.Stall = []bridge.Blob{{Digest: "test"}}, time.Minute
	g := newRigAt(bridge.Level, t, cfg, nil, "a")
	scoring := func() {
		p := g.puppets["a"]
		g.say("a", bridge.Report{Generation: p.generation, Version: p.version, Trainer: new(p.TrainerReport)})
		g.wait(40 * time.Second)
	}
	for range 10 {
		g.puppets["a"].Scored++
		scoring()
	}
	require.Empty(t, g.evicted)
	scoring()
	require.Contains(t, g.evicted["a"], "no progress")
}

func TestATrainerThatCannotScoreIsSentNoTestRows(t *testing.T) {
	cfg := testConfig()
	cfg.Test = []bridge.Blob{{Digest: "test"}}
	g := newRigAt(bridge.Level, t, cfg, nil)
	g.join("a")
	g.puppets["a"].Unscored = true
	for i := 0; g.result == nil; i++ {
		require.Less(t, i, 100)
		if e := g.Order("a").Trainer.Evaluate; e != nil {
			require.True(t, e.Final)
			require.Empty(t, e.Slices)
		}
		g.play(1, "a")
	}
}
