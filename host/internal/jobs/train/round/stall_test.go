package round

import (
	"strings"
	"testing"
	"time"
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
