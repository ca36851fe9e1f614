package round

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// pass lets time go by, in which those trainers compute.
func (g *rig) pass(d time.Duration, computing ...string) {
	g.now = g.now.Add(d)
	for _, id := range computing {
		g.puppets[id].Busy += d.Seconds()
	}
}

// exchange ends a turn that has its deltas. They travel for 2 s, and trainers apply the update for 3 s.
func (g *rig) exchange(ids ...string) {
	g.pass(2 * time.Second)
	g.aggregate()
	g.train(0, ids...)
	g.pass(3 * time.Second)
}

func (g *rig) wantTiming(t *testing.T) {
	t.Helper()
	require.Equal(t, 2*time.Second, g.timing.Exchange)
	require.Equal(t, 5*time.Second, g.timing.Pause)
}

func patientConfig() Config {
	cfg := autoConfig()
	cfg.Grace = time.Hour
	return cfg
}

func TestWaitingForOneAnotherIsNoCostOfAnExchange(t *testing.T) {
	g := newRig(t, patientConfig(), nil, four...)
	for range 2 {
		g.train(whole, "a", "b", "c")
		g.pass(time.Minute, "d")
		g.train(whole, "d")
		g.exchange(four...)
	}
	g.wantTiming(t)
}

func TestScoringIsNoCostOfAnExchange(t *testing.T) {
	playScoring := func(ids ...string) *rig {
		g := newRig(t, patientConfig(), nil, ids...)
		for range 2 {
			g.train(whole, ids[1:]...)
			g.pass(time.Minute)
			g.puppets["a"].Scored++
			g.train(whole, "a")
			g.exchange(ids...)
		}
		return g
	}
	playScoring(four...).wantTiming(t)
	require.Zero(t, playScoring("a").timing.Pause, "nothing is known of it")
}

func TestWaitingForATrainerThatNeverComesIsNoCostOfAnExchange(t *testing.T) {
	cfg := autoConfig()
	cfg.Grace = 30 * time.Second
	g := newRig(t, cfg, nil, four...)
	others := four[:3]
	g.train(whole, others...)
	g.pass(2 * time.Second)
	g.aggregate()
	for end := g.now.Add(2 * cfg.Grace); g.Used() == 0 && g.now.Before(end); {
		g.wait(TickEvery)
	}
	require.Contains(t, g.notes, "late")
	g.aggregate()
	require.Equal(t, 2*time.Second, g.timing.Exchange)

	g.train(0, others...)
	g.pass(3 * time.Second)
	g.train(whole, others...)
	g.exchange(others...)
	g.wantTiming(t)
}

func TestAnUpdateThatWaitsForAScorerHasNotTravelledSlowly(t *testing.T) {
	cfg := patientConfig()
	cfg.Training.Fragments, cfg.Overlap = 4, 1
	g := newRig(t, cfg, nil, "a")
	for range 3 {
		g.play(1, "a")
		g.pass(time.Minute)
		g.puppets["a"].Scored++
	}
	require.Positive(t, g.timing.Rate)
	require.Zero(t, g.timing.Exchange)
}

func TestScoringOfTheFirstReleaseIsKnownByItsResult(t *testing.T) {
	cfg := patientConfig()
	cfg.Test, cfg.EvaluateEvery = []bridge.Blob{{Digest: "test"}}, 1
	g := newRig(t, cfg, nil, "a")
	for range 3 {
		g.play(1, "a")
		g.pass(time.Minute)
		g.train(0, "a")
	}
	require.Contains(t, g.Progress().Metrics, "test_loss")
	require.Less(t, max(g.timing.Exchange, g.timing.Pause), time.Second)
}
