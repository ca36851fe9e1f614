package round

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

func TestARunThatChangesNoWeightFailsEarly(t *testing.T) {
	cfg := testConfig()
	cfg.Epochs = 50
	g := newRig(t, cfg, nil, "a")
	g.puppets["x0"].squaredNorm = 0
	g.play(21, "a")
	require.Empty(t, g.failure)
	g.play(1, "a")
	require.Contains(t, g.failure, "2640 samples have changed no weight")
}

func TestOneChangeIsEnough(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.play(1, "a")
	g.puppets["x0"].squaredNorm = 0
	g.complete("a")
	require.Empty(t, g.failure)
}

func TestOnlyAFinalScoreThatIsNotFiniteFailsTheRun(t *testing.T) {
	cfg := testConfig()
	cfg.Test, cfg.EvaluateEvery = []bridge.Blob{{Digest: "test"}}, 1
	g := newRig(t, cfg, nil, "a")
	g.play(2, "a")
	require.Contains(t, g.Progress().Metrics, "test_loss")
	g.puppets["a"].scores = &bridge.Evaluated{NotFinite: []string{"loss"}}
	g.play(3, "a")
	require.NotContains(t, g.Progress().Metrics, "test_loss")
	require.Empty(t, g.failure)
	g.play(10, "a")
	require.Contains(t, g.failure, "its final test_loss is not a finite number")
	require.Nil(t, g.result)
}

func TestLossesThatStayNotFiniteFailTheRunWhoeverHasThem(t *testing.T) {
	cfg := testConfig()
	cfg.Epochs = 50
	g := newRig(t, cfg, nil, "a", "b")
	g.puppets["a"].lost = 20
	g.play(2, "a", "b")
	g.puppets["b"].lost = 1
	g.play(3, "a", "b")
	require.Empty(t, g.failure)
	g.play(1, "a", "b")
	require.Contains(t, g.failure, "its last 64 losses were not finite")
}

func TestATrainerThatAloneHasNoFiniteLossesIsReplaced(t *testing.T) {
	cfg := testConfig()
	cfg.Epochs = 50
	g := newRig(t, cfg, nil, "a", "b")
	for _, lost := range []int64{20, 0, 20} {
		g.puppets["a"].lost = lost
		g.play(3, "a", "b")
	}
	require.Empty(t, g.evicted)
	g.play(2, "a", "b")
	require.Len(t, g.evicted, 1)
	require.Contains(t, g.evicted["a"], "unlike other trainers'")
	require.Empty(t, g.failure)
}
