package round

import (
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

func TestAHungAggregatorIsReplacedAndNoTrainerIsBlamed(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	g.train(whole, "a", "b")
	if g.wait(time.Hour + time.Minute); len(g.evicted) != 1 || g.evicted["x0"] == "" || strings.Contains(g.notes, "late") {
		t.Errorf("evicted %v\n%s", g.evicted, g.notes)
	}
}

func TestAHungTrainerIsReplaced(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	for range 8 {
		g.play(1, "a")
		g.wait(5 * time.Second)
	}
	if len(g.evicted) != 1 || !strings.Contains(g.evicted["b"], "raise train.grace") {
		t.Errorf("evicted %v", g.evicted)
	}
}

func TestTrainersWithoutDataAreNotTakenForHung(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	for range 3 {
		g.wait(40 * time.Minute)
		g.ResetStalls(false, g.now)
	}
	if len(g.evicted) > 0 {
		t.Errorf("evicted %v", g.evicted)
	}
}

func TestAProvenAggregatorGetsTimeByItsOwnRecord(t *testing.T) {
	for slowest, limit := range map[time.Duration]time.Duration{0: time.Minute, 30 * time.Second: 10 * time.Minute} {
		g := newRig(t, testConfig(), nil, "a", "b")
		g.train(whole, "a", "b")
		g.wait(slowest)
		g.aggregate()
		g.train(whole, "a", "b")
		if g.wait(limit * 9 / 10); len(g.evicted) > 0 {
			t.Errorf("before %v, evicted %v", limit, g.evicted)
		}
		if g.wait(limit * 2 / 10); len(g.evicted) != 1 || !strings.Contains(g.evicted["x0"], "train.grace") {
			t.Errorf("after %v, evicted %v", limit, g.evicted)
		}
	}
}

func TestShortRoundsGoOnWithoutATrainerThatScores(t *testing.T) {
	cfg := testConfig()
	cfg.Test = []bridge.Blob{{Digest: "test"}}
	g := newRig(t, cfg, nil, "a", "b", "c")
	g.play(1, "a", "b", "c")
	if g.Order("a").Trainer.Evaluate == nil {
		t.Fatal("a was not asked to score")
	}
	g.puppets["a"].Scored++
	report := g.puppets["a"].train(g.Order("a"), 0)
	report.Trainer.Evaluated = nil
	g.say("a", report)
	g.play(1, "b", "c")
	g.wait(2 * TickEvery)
	g.aggregate()
	g.wantUsed(200, "well within the grace period")
	g.complete("a", "b", "c")
	if samples := g.Progress().Samples["a"]; samples <= 40 || strings.Contains(g.notes, "late") {
		t.Errorf("it went on to %d samples\n%s", samples, g.notes)
	}
}
