package round

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// stuckScoring has trainer a score some rows and no more, while b and c end the second round.
func stuckScoring(t *testing.T, change func(*Config), trained int64) *rig {
	cfg := testConfig()
	cfg.Test = []bridge.Blob{{Digest: "test"}}
	change(&cfg)
	g := newRig(t, cfg, nil, "a", "b", "c")
	g.play(1, "a", "b", "c")
	require.Equal(t, cfg.Test != nil, g.Order("a").Trainer.Evaluate != nil, "whether a was asked to score")
	g.puppets["a"].Scored++
	for _, samples := range []int64{trained, 0} { // a report may come twice
		report := g.puppets["a"].train(g.Order("a"), samples)
		report.Trainer.Evaluated = nil
		g.say("a", report)
	}
	g.play(1, "b", "c")
	g.wait(2 * TickEvery)
	g.aggregate()
	return g
}

func TestShortRoundsGoOnWithoutATrainerThatScores(t *testing.T) {
	g := stuckScoring(t, func(*Config) {}, 0)
	g.wantUsed(200, "well within the grace period")
	g.complete("a", "b", "c")
	require.Greater(t, g.Progress().Samples["a"], int64(40))
	require.NotContains(t, g.notes, "late")
}

func TestAScorerHasItsGraceWhereSomethingWouldBeLost(t *testing.T) {
	for name, g := range map[string]*rig{
		"its work":      stuckScoring(t, func(*Config) {}, 30),
		"its vote":      stuckScoring(t, func(c *Config) { c.Training.Aggregation = "median" }, 0),
		"a set score":   stuckScoring(t, func(c *Config) { c.EvaluateEvery = 1 }, 0),
		"its own score": stuckScoring(t, func(c *Config) { c.Test = nil }, 0),
	} {
		g.wantUsed(120, name)
		g.wait(g.cfg.Grace)
		g.aggregate()
		g.wantUsed(200, name)
		if name == "its own score" {
			require.Contains(t, g.notes, "late")
		} else {
			require.NotContains(t, g.notes, "late", name)
		}
	}
}
