package round

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/bridge"
)

func ownConfig(private bool) Config {
	cfg := testConfig()
	cfg.Slices, cfg.Training.Own, cfg.Private = nil, true, private
	return cfg
}

// bring adds trainers "a" and on, with those many rows of their own.
func (g *rig) bring(rows ...int64) (ids []string) {
	for i, n := range rows {
		id := string(rune('a' + i))
		g.join(id)
		g.puppets[id].Own, ids = &bridge.OwnData{Rows: n, BatchSize: 8}, append(ids, id)
	}
	g.catchUp(ids...)
	return ids
}

func TestOwnRowsAreDealtInWholeBatchesAndOutliveARestart(t *testing.T) {
	g := newRigAt(bridge.Level, t, ownConfig(false), nil)
	g.bring(301, 301, 300)
	require.Contains(t, g.evicted["c"], "its data has 300 rows, and the job's has 301")
	require.Equal(t, []int64{64, 56}, []int64{g.share("a"), g.share("b")})
	g.play(3, "a", "b")

	var stored Checkpoint
	text, err := json.Marshal(g.stored)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(text, &stored))
	cfg := ownConfig(false)
	cfg.Epochs = 3
	g = newRigAt(bridge.Level, t, cfg, &stored)
	require.Positive(t, g.Used())
	g.complete(g.bring(301)...)
	g.wantUsed(903, "with one more epoch")
}

func TestAScriptMaySetTheLengthOfItsRun(t *testing.T) {
	for want, own := range map[int64]bridge.OwnData{
		2 * 96: {Rows: 101, BatchSize: 8, DropLast: true},
		150:    {Rows: 101, BatchSize: 8, Epochs: 2, Limit: 150},
	} {
		g := newRigAt(bridge.Level, t, ownConfig(false), nil)
		g.join("a")
		g.puppets["a"].Own = &own
		g.complete("a")
		g.wantUsed(want, "at the end")
	}
}

func TestDropLastLeavesADatasetOnlyWholeBatches(t *testing.T) {
	cfg := testConfig()
	cfg.DropLast, cfg.Training.BatchSize = true, 16
	g := newRig(t, cfg, nil, "a", "b", "c")
	g.complete("a", "b", "c")
	g.wantUsed(2*592, "at the end")
	for _, step := range g.steps {
		for _, delta := range step.Accepted {
			require.Zero(t, delta.Samples%16)
		}
	}
}

func TestASitesWeightFollowsItsRowsHoweverSlowItIs(t *testing.T) {
	g := newRigAt(bridge.Level, t, ownConfig(true), nil)
	g.bring(400, 200)
	g.puppets["a"].scores = &bridge.Evaluated{Metrics: map[string]float64{"loss": 1}, Rows: 30}
	g.puppets["b"].scores = &bridge.Evaluated{Metrics: map[string]float64{"loss": 5}, Rows: 10}
	g.puppets["a"].Rate = 1
	for turn := range 10 {
		g.play(1, "b")
		g.wait(time.Minute)
		g.play(1, "a")
		require.Equal(t, []int64{80, 40}, []int64{g.steps[turn].Accepted[0].Samples, g.steps[turn].Accepted[1].Samples})
	}
	g.complete("a", "b")
	require.Equal(t, 2.0, g.Progress().Metrics["test_loss"])
}

func TestALostSitesRowsWaitForIt(t *testing.T) {
	for _, returns := range []bool{true, false} {
		g := newRigAt(bridge.Level, t, ownConfig(true), nil)
		g.play(2, g.bring(400, 200)...)
		g.leave("b")
		g.play(2, "a")
		ids, want := []string{"a"}, map[string]int64{"a": 800, "b": 80}
		if returns {
			g.join("b")
			g.puppets["b"].Own = &bridge.OwnData{Rows: 200, BatchSize: 8}
			ids, want["b"] = append(ids, "b"), 400
		}
		g.complete(ids...)
		require.Equal(t, want, g.Progress().Samples)
		require.Equal(t, returns, len(g.Progress().Warnings) == 0, g.notes)
	}
}
