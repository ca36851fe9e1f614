package round

import (
	"slices"
	"testing"
	"time"
)

func TestOneTrainerAloneTrains(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.complete("a")
	if p := g.Progress(); p.Rounds != 10 || p.Saved != 10 || g.result.Participant != "a" {
		t.Errorf("it took %d rounds, saved %d, and ended with %+v", p.Rounds, p.Saved, g.result)
	}
	if g.Finish(); !g.Order("a").Trainer.Done || !g.Order("x0").Aggregator.Done {
		t.Error("not everyone is told to exit")
	}
}

func TestTheFirstAndTheFinalWeightsAreScored(t *testing.T) {
	cfg := testConfig()
	cfg.Test, cfg.EvaluateEvery = append(cfg.Test, cfg.Slices[0].Blob), 4
	g := newRig(t, cfg, nil, "a")
	g.complete("a")
	var scored []int
	for _, p := range g.Progress().History {
		if _, ok := p.Metrics["test_loss"]; ok {
			scored = append(scored, p.Round)
		}
	}
	if !slices.Equal(scored, []int{0, 4, 8, 10}) {
		t.Errorf("scored rounds %v", scored)
	}
}

func TestARoundClosesWithoutATrainerThatDies(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	g.play(1, "a")
	g.wantUsed(0, "while one trainer works")
	g.leave("b")
	g.wantUsed(60, "once it has died")
	g.complete("a")
}

func TestGraceRunsFromTheQuorum(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b", "c")
	g.play(1, "a")
	g.wait(3 * time.Second)
	g.wantUsed(0, "below the quorum")
	g.play(1, "b")
	g.wait(900 * time.Millisecond)
	g.wantUsed(0, "within the grace")
	late := g.puppets["c"].train(g.Order("c"), whole)
	g.wait(200 * time.Millisecond)
	g.wantUsed(80, "after the grace")

	g.say("c", late)
	g.aggregate()
	if g.wantUsed(80, "after a late delta"); len(g.steps[0].Accepted) != 2 {
		t.Errorf("the step is %+v", g.steps[0])
	}
	if g.complete("a", "b", "c"); g.Progress().Samples["c"] == 0 {
		t.Error("the late trainer never came back")
	}
}

func TestGraceGrowsWithTheRound(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	g.wait(time.Minute)
	g.play(1, "a")
	g.wait(11 * time.Second)
	g.wantUsed(0, "within a fifth of the round")
	g.wait(2 * time.Second)
	g.wantUsed(60, "after it")
}

func TestARoundClosesWithoutATrainerThatHangs(t *testing.T) {
	for _, hung := range []int64{60, 100, 120} {
		g := newRig(t, testConfig(), nil, "a", "b")
		g.shareOut(120-hung, hung)
		g.play(1, "a", "b")
		g.train(1, "b")
		g.play(1, "a")
		if g.wait(10 * time.Second); g.schedule.closed != 2 {
			t.Fatalf("a trainer with %d of 120 samples holds the run up", hung)
		}
		g.complete("a")
	}
}

func TestATrainerOnASlowLinkIsNotTakenForHung(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	g.shareOut(20, 100)
	g.play(1, "a", "b")
	for _, download := range []time.Duration{4 * time.Second, 20 * time.Second} {
		g.play(1, "a")
		g.wait(download)
		g.play(1, "b")
	}
	g.wantUsed(360, "when its updates are slow to come")
}

func TestANewcomerTakesOverFromALoneTrainerThatHangs(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.train(10, "a")
	if g.wait(time.Minute); g.share("a") != 120 {
		t.Fatal("its work was written off with nobody to take it over")
	}
	g.join("b")
	g.catchUp("b")
	g.complete("b")
}

func TestARoundClosesWithoutADeltaThatNeverArrives(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	g.shareOut(20, 100)
	g.play(1, "a", "b")
	g.play(1, "a")
	g.train(whole, "b")
	g.wait(10 * time.Second)
	g.wantUsed(140, "when most of a round cannot reach the aggregator")
}

func TestThePlanIsRevisedWhenATrainerSlowsInMidRound(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	g.puppets["b"].Rate = 10
	g.train(10, "a", "b")
	g.wait(100 * time.Millisecond)
	if seen := g.plan.Round; seen.Samples != 120 || seen.Trainers[1].Rate != 10 || seen.Trainers[1].Done != 10 {
		t.Fatalf("the strategy is shown %+v", seen)
	}
	g.shareOut(100, 20)
	g.play(1, "a", "b")
	if got := g.Progress().Samples; got["a"] != 100 || got["b"] != 20 {
		t.Errorf("they trained on %v", got)
	}
	g.complete("a", "b")
}

func TestAStrategyThatBreaksTheRulesChangesNothing(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	g.train(10, "a", "b")
	g.wait(100 * time.Millisecond)
	for _, shares := range [][]int64{nil, {120}, {60, 61}, {120, 0}, {130, -10}, {1 << 62, 1 << 62}, {40, 40, 40}} {
		if err := g.Planned(g.plan, shares, g.now); err == nil || g.share("a") != 60 || g.share("b") != 60 {
			t.Errorf("shares %v: error %v, and then %d and %d", shares, err, g.share("a"), g.share("b"))
		}
	}
}

func TestAPlanThatEventsHaveOvertakenIsIgnored(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b", "c")
	stale := g.plan
	g.leave("c")
	g.plan = stale
	g.shareOut(10, 10, 100)
	g.complete("a", "b")
}

func TestRowsCountOnlyOnceEveryFragmentHasThem(t *testing.T) {
	cfg := testConfig()
	cfg.Training.Fragments = 3
	g := newRig(t, cfg, nil, "a", "b")
	g.play(2, "a", "b")
	g.wantUsed(0, "after two fragments of three")
	g.leave("b")
	g.play(1, "a")
	g.wantUsed(20, "when one trainer has sent the third")
	if accepted := g.steps[2].Accepted; len(accepted) != 1 || accepted[0].Samples != 60 {
		t.Errorf("the third step takes %+v", accepted)
	}
	g.complete("a")
}

func TestTrainersRunAheadByTheOverlapAndNoFurther(t *testing.T) {
	cfg := testConfig()
	cfg.Training.Fragments, cfg.Overlap = 4, 2
	g := newRig(t, cfg, nil, "a")
	if g.train(whole, "a", "a", "a", "a", "a"); len(g.Order("x0").Aggregator.Deltas) != 3 {
		t.Errorf("before any update it has sent %+v", g.Order("x0").Aggregator.Deltas)
	}
	g.complete("a")
}

func TestARunBelowItsMinimumSavesAndWaits(t *testing.T) {
	cfg := testConfig()
	cfg.MinTrainers, cfg.CheckpointEvery = 2, 24*time.Hour
	g := newRig(t, cfg, nil, "a", "b")
	g.leave("b")
	g.play(3, "a")
	g.wait(2 * time.Hour)
	if g.wantUsed(60, "below the minimum"); !g.Saved() || g.stored.Version != 1 || len(g.evicted) > 0 {
		t.Fatalf("saved %t at version %d, evicted %v", g.Saved(), g.stored.Version, g.evicted)
	}
	g.join("c")
	g.complete("a", "c")
}

func TestADrainingTrainerHandsInWhatItHasDone(t *testing.T) {
	for _, fragments := range []int{1, 2} {
		cfg := testConfig()
		cfg.Training.Fragments = fragments
		g := newRig(t, cfg, nil, "a", "b")
		g.train(20, "b")
		g.drain("b")
		for range fragments {
			if g.Excused("b") {
				t.Fatal("it is excused with work in hand")
			}
			g.play(1, "a", "b")
		}
		if got := g.Progress().Samples["b"]; got != 20 || !g.Order("b").Trainer.Done {
			t.Fatalf("%d fragments: %d of its 20 samples count, and its order is %+v", fragments, got, g.Order("b").Trainer)
		}
		g.leave("b")
		g.complete("a")
	}
}

func TestADrainingAggregatorLosesNothing(t *testing.T) {
	cfg := testConfig()
	cfg.CheckpointEvery = time.Hour
	g := newRig(t, cfg, nil, "a")
	g.play(2, "a")
	g.train(30, "a")
	if g.drain("x0"); g.Excused("x0") {
		t.Fatal("it is excused before its weights are saved")
	}
	if g.play(1, "a"); !g.Excused("x0") {
		t.Fatal("it is not excused")
	}
	g.leave("x0")
	g.wantUsed(270, "after it has left")
	g.join("x1")
	g.complete("a")
}
