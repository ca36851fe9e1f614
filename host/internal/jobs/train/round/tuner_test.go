package round

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

func autoConfig() Config {
	cfg := testConfig()
	cfg.Auto, cfg.Epochs, cfg.Training.Codec = Auto{Length: true, Outer: true}, 20, "none"
	return cfg
}

var four = []string{"a", "b", "c", "d"}

func TestMomentumFollowsTheNoiseInTheMergedDelta(t *testing.T) {
	for agreement, momentum := range map[float64]float64{1: 0, 0.5: 1.25 / 3, 0.25: 0.9} {
		g := newRigAt(bridge.Level, t, autoConfig(), nil, four...)
		g.puppets["x0"].merged = agreement
		g.play(3, four...)
		require.Equal(t, &bridge.Outer{Rate: 1, BlockMomentum: 0.5}, g.steps[0].Outer)
		require.InDelta(t, momentum, g.steps[2].Outer.Momentum, 0.01)
		require.InDelta(t, agreement, g.steps[2].Outer.Agreement, 0.01)
	}
}

func TestAMedianCancelsLessNoiseAndSoGetsMoreMomentum(t *testing.T) {
	cfg := autoConfig()
	cfg.Training.Aggregation = "median"
	g := newRigAt(bridge.Level, t, cfg, nil, four...)
	g.puppets["x0"].merged = 0.5
	g.play(3, four...)
	require.InDelta(t, 0.65, g.steps[2].Outer.Momentum, 0.01)
	require.Zero(t, g.steps[2].Outer.BlockMomentum, "one hostile delta would set it")
}

func TestALoneTrainersStepsAreTakenAsTheyAre(t *testing.T) {
	g := newRigAt(bridge.Level, t, autoConfig(), nil, "a")
	g.puppets["x0"].merged = 0.99
	g.play(3, "a")
	require.Equal(t, &bridge.Outer{Rate: 1, Agreement: 0.99}, g.steps[2].Outer)
}

func TestSettingsStandWhereTheJobSetsThemOrAnAggregatorIsOld(t *testing.T) {
	for level, cfg := range map[int]Config{bridge.Level: testConfig(), 0: autoConfig()} {
		g := newRigAt(level, t, cfg, nil, four...)
		g.play(2, four...)
		require.Len(t, g.steps[1].Accepted, 4)
		require.Nil(t, g.steps[1].Outer)
	}
}

func TestTopKGoesOverToItsOlderFormatForATaskOfTheFirstRelease(t *testing.T) {
	cfg := autoConfig()
	cfg.Training.Codec = "topk"
	g := newRigAt(bridge.Level, t, cfg, nil, four...)
	g.puppets["x0"].merged = 0.25
	g.play(3, four...)
	before := g.Order("a")
	require.Equal(t, "topk/2", before.Training.Codec)
	require.Equal(t, &bridge.Outer{Rate: 2, Momentum: 0.5}, g.steps[2].Outer)

	g.level = 0
	g.join("old")
	require.Equal(t, "topk", g.Order("old").Training.Codec)
	g.catchUp("old")
	for _, id := range []string{"a", "x0", "old"} {
		require.Equal(t, "topk", g.Order(id).Training.Codec)
		require.NotEqual(t, before.Generation, g.Order(id).Generation, "no update of the newer format may be listed")
	}
	g.complete(append(four, "old")...)
	require.Positive(t, g.stored.Tally.Samples["old"])

	cfg.Auto.Outer = false
	require.Equal(t, "topk", newRigAt(bridge.Level, t, cfg, nil, "a").Order("a").Training.Codec, "settings that a job gives keep their meaning")
}

func TestWhatWasChosenSurvivesACheckpoint(t *testing.T) {
	g := newRigAt(bridge.Level, t, autoConfig(), nil, four...)
	g.puppets["x0"].merged = 0.5
	g.Paced(240)
	g.play(3, four...)
	text, err := json.Marshal(g.stored)
	require.NoError(t, err)
	var stored Checkpoint
	require.NoError(t, json.Unmarshal(text, &stored))
	got := newRigAt(bridge.Level, t, autoConfig(), &stored, four...).Progress().Settings
	require.Equal(t, g.Progress().Settings, got)
	require.EqualValues(t, 240, got.SamplesPerRound)
	require.Positive(t, got.OuterMomentum)
}

func TestEachRoundIsRecordedWithTheLengthThatItHad(t *testing.T) {
	g := newRig(t, autoConfig(), nil, four...)
	for _, samples := range []int64{240, 6000, 12000, 24000} {
		g.Paced(samples)
		g.play(1, four...)
	}
	g.complete(four...)
	var lengths []int64
	for _, p := range g.Progress().History {
		if p.Settings != (Settings{}) {
			lengths = append(lengths, p.Settings.SamplesPerRound)
		}
	}
	require.Equal(t, []int64{120, 240, 6000, 12000}, lengths)
	require.EqualValues(t, 12000, g.Progress().Settings.SamplesPerRound, "no round had the last answer")
}
