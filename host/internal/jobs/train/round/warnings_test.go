package round

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func (g *rig) playLosses(losses ...float64) (warnings []string) {
	for _, loss := range losses {
		g.puppets["a"].loss = loss
		g.play(1, "a")
	}
	return g.Progress().Warnings
}

func TestALossThatDivergesIsToldOnceAndASpikeIsNot(t *testing.T) {
	g := newRig(t, autoConfig(), nil, "a")
	require.Empty(t, g.playLosses(4, 2, 1, 9, 9, 1, 5, 6))
	require.Len(t, g.playLosses(7), 1)
	require.Len(t, g.playLosses(8), 1)
	require.Contains(t, g.notes, "diverging: by round 9 it had been far above its best of 1.5 for 3 rounds; lower the learning rate")

	require.Len(t, newRig(t, autoConfig(), g.stored, "a").playLosses(9), 1, "a scheduler that starts again must say it again")
}

func TestARoundWithoutALossIsNoSignOfDivergingButOneThatIsNotFiniteIs(t *testing.T) {
	g := newRig(t, autoConfig(), nil, "a")
	require.Empty(t, g.playLosses(4, 2, 0, 0, 0, 0))
	require.Len(t, g.playLosses(math.NaN(), 0, math.NaN(), math.NaN()), 1)
}

func TestTooFewRoundsAreToldWithTheCodecThatWouldHelp(t *testing.T) {
	g := newRig(t, autoConfig(), nil, four...)
	for range 2 {
		g.train(whole, four...)
		g.now = g.now.Add(5 * time.Second)
		g.aggregate()
	}
	g.Paced(120)
	require.Empty(t, g.Progress().Warnings)
	g.Paced(1200)
	require.Regexp(t, `^its links leave room for only about 10 rounds.*"int4"`, g.Progress().Warnings[0])
}

func TestTooFewRoundsAreToldWhereTrainersTakeLongOverTheirUpdates(t *testing.T) {
	g := newRig(t, autoConfig(), nil, four...)
	for range 2 {
		g.play(1, four...)
		g.train(0, four...)
		g.pass(5 * time.Second)
	}
	require.Zero(t, g.timing.Exchange)
	g.Paced(1200)
	require.Regexp(t, `^its trainers take so long.*about 10 rounds.*; give it more data`, g.Progress().Warnings[0])
}

func TestASlowDownloadIsTheLinksFaultFromTheFirstWarningOn(t *testing.T) {
	g := newRig(t, autoConfig(), nil, four...)
	for range 2 {
		g.play(1, four...)
		g.pass(5 * time.Second)
	}
	require.Equal(t, 5*time.Second, g.timing.Exchange)
	g.Paced(1200)
	require.Regexp(t, `^its links leave.*"int4"`, g.Progress().Warnings[0])
}

func TestAdviceOnRoundsIsOnlyWhatTheJobCanUse(t *testing.T) {
	for _, c := range []struct {
		auto                Auto
		aggregation, advice string
	}{
		{Auto{Length: true, Outer: true}, "mean", `"topk" would allow about 4 times as many$`},
		{Auto{Outer: true}, "mean", `"topk".*remove train.samples_per_round`},
		{Auto{Length: true}, "mean", "^give it more data"},
		{Auto{Length: true, Outer: true}, "median", "^give it more data"},
	} {
		cfg := testConfig()
		cfg.Auto, cfg.Training.Codec, cfg.Training.Aggregation = c.auto, "int4", c.aggregation
		require.Regexp(t, c.advice, newRig(t, cfg, nil, four...).tuner.moreRounds())
	}
}
