package round

import (
	"encoding/json"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/sdk/bridge"
)

func TestANewcomersOwnWeightsNeverBecomeTheGlobalOnes(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.leave("a")
	g.join("b")
	g.puppets["b"].Base = &bridge.Base{Weights: bridge.Blob{Digest: "fresh"}}
	g.train(0, "b")
	if o := g.Order("b"); o.Trainer.Seed || o.Start == nil || !strings.Contains(o.Base.Weights.Digest, "of a") {
		t.Errorf("its order is %+v, from %+v", o.Trainer, o.Base)
	}
}

func TestAnotherTrainerSeedsIfTheFirstIsLost(t *testing.T) {
	g := newRig(t, testConfig(), nil)
	g.join("a")
	g.join("b")
	g.train(0, "a", "b")
	g.leave("a")
	if g.complete("b"); !strings.Contains(g.stored.Base.Weights.Digest, "of b") {
		t.Errorf("the base is %+v", g.stored.Base)
	}
}

func TestNobodyWaitsForANewcomerAndItJoinsAtTheRunsStep(t *testing.T) {
	cfg := testConfig()
	cfg.CheckpointEvery = time.Hour // so it needs weights from the aggregators
	g := newRig(t, cfg, nil, "a")
	g.play(2, "a")
	g.join("b")
	g.train(0, "b")
	g.play(3, "a")
	g.wantUsed(600, "while the newcomer downloads")
	g.catchUp("b")
	g.play(1, "a")
	if turn := g.Order("b").Trainer.Turns[0]; turn.Number != 6 || turn.Before != 720 || turn.Samples != 60 {
		t.Errorf("its first turn is %+v", turn)
	}
	g.complete("a", "b")
}

// A link that only just keeps up with sparse updates takes many rounds over
// whole weights. Were it sent to newer ones meanwhile, it would never be done.
func TestUpdatesAreKeptForANewcomerWhileTheyAreSmallerThanTheWeights(t *testing.T) {
	for weights, kept := range map[int64]bool{1000: false, 100_000: true} {
		cfg := testConfig()
		cfg.Epochs = 20
		g := newRig(t, cfg, &Checkpoint{Base: bridge.Base{Weights: bridge.Blob{Size: weights}}}, "a")
		g.play(1, "a")
		g.join("b")
		g.train(0, "b")
		g.aggregate()
		start := g.Order("b").Start.Version
		g.play(60, "a")
		if got := g.Order("x0").Aggregator.KeepFrom <= start; got != kept || kept != (g.Order("b").Start.Version == start) {
			t.Errorf("weights of %d bytes, updates of 1000: kept is %t after 60 rounds", weights, got)
		}
		if g.complete("a", "b"); g.Progress().Samples["b"] == 0 {
			t.Error("the newcomer never trained")
		}
	}
}

func TestATrainerWhoseWeightsDifferLoadsThemAgain(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.play(3, "a")
	g.puppets["a"].version = -1
	g.train(0, "a")
	g.wait(TickEvery)
	if g.aggregate(); g.Order("a").Start == nil || g.share("a") != -1 {
		t.Fatalf("its order is %+v", g.Order("a").Trainer)
	}
	g.complete("a")
}

func TestLosingAnAggregatorReturnsToTheCheckpointAndFencesOffThePast(t *testing.T) {
	cfg := testConfig()
	cfg.Training.Stripes, cfg.CheckpointEvery = 2, time.Minute
	g := newRig(t, cfg, nil, "a")
	g.play(2, "a")
	g.wait(time.Minute)
	g.aggregate()
	before := g.Progress()
	g.train(whole, "a")
	oldTrainer := g.puppets["a"].train(g.Order("a"), 0)
	g.Report("x0", g.puppets["x0"].aggregate(g.Order("x0")), g.now)
	g.aggregate()
	oldAggregator := bridge.Report{Generation: before.Generation, Version: 3, Aggregator: &bridge.AggregatorReport{}}
	g.play(2, "a")

	g.leave("x1")
	if after := g.Progress(); after.Used != 240 || after.Rounds != 2 || len(after.History) != 2 || after.Generation != before.Generation+1 {
		t.Fatalf("it went back to %+v, and the checkpoint was at %+v", after, before)
	}
	g.join("x2")
	oldTrainer.Trainer.Stint = g.Order("a").Trainer.Stint
	g.say("a", oldTrainer)
	g.say("x0", oldAggregator)
	for _, id := range []string{"x0", "x2"} {
		if o := g.Order(id); o.Start == nil || o.Start.Version != 2 || o.Start.Stripes[0].Weights.Peers[0] != "scheduler" || len(o.Aggregator.Deltas) > 0 {
			t.Fatalf("%s is to start from %+v, with %+v", id, o.Start, o.Aggregator)
		}
	}
	if o := g.Order("a"); o.Start == nil || o.Start.Version != 2 {
		t.Fatalf("the trainer is to start from %+v", o.Start)
	}
	g.complete("a")
}

func TestACheckpointOfAnAbandonedGenerationIsNotStored(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.train(whole, "a")
	g.say("x0", g.puppets["x0"].aggregate(g.Order("x0")))
	g.Report("x0", g.puppets["x0"].aggregate(g.Order("x0")), g.now)
	c := g.Effects().Commit
	if !g.Commits(c) || c.Version != 1 {
		t.Fatalf("it is committing %+v", c)
	}
	g.leave("x0")
	if g.Committed(c, nil, g.now); g.Commits(c) || g.Progress().Saved != 0 {
		t.Error("it took the checkpoint all the same")
	}
}

func TestAFullDiskCostsOnlyTheCheckpoints(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	g.play(2, "a")
	g.cfg.CheckpointEvery, g.diskErr = time.Second, errors.New("no space left on device")
	if g.complete("a"); g.Progress().Saved != 2 || !strings.Contains(g.notes, "still that of round 2: no space") {
		t.Errorf("saved round %d\n%s", g.Progress().Saved, g.notes)
	}
}

func TestAnotherTrainerExportsTheModelIfTheFirstIsLost(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a", "b")
	g.complete("a", "b")
	g.leave("x0")
	g.leave(g.result.Participant)
	g.result = nil
	g.complete("a", "b")
}

func TestAnAggregatorTooManyIsSentAway(t *testing.T) {
	g := newRig(t, testConfig(), nil, "a")
	if g.join("x1"); g.evicted["x1"] == "" {
		t.Error("it was kept")
	}
	g.complete("a")
}

func loadFormat1(t *testing.T) (Config, *Checkpoint, []byte) {
	text, err := os.ReadFile("testdata/checkpoint-1.json")
	if err != nil {
		t.Fatal(err)
	}
	c := new(Checkpoint)
	if err := json.Unmarshal(text, c); err != nil {
		t.Fatal(err)
	}
	cfg := testConfig()
	cfg.Training.Stripes = 2
	return cfg, c, text
}

// The file is never to be regenerated: users have others like it on disk.
func TestACheckpointOfFormat1AlwaysResumes(t *testing.T) {
	cfg, c, text := loadFormat1(t)
	again, err := json.Marshal(c)
	var stored, kept any
	if err := errors.Join(err, json.Unmarshal(text, &stored), json.Unmarshal(again, &kept)); err != nil || !reflect.DeepEqual(stored, kept) {
		t.Fatalf("it was read as %s (%v)", again, err)
	}

	g := newRig(t, cfg, c, "c")
	if p := g.Progress(); p.Used != 720 || p.Rounds != 6 || p.Generation != 3 || p.Metrics["loss"] != 1 || p.Samples["a"] != 360 {
		t.Fatalf("it resumes at %+v", p)
	}
	g.join("d")
	g.train(0, "d")
	if o := g.Order("d"); !reflect.DeepEqual(o.Start, c.heldBy("scheduler").start()) || o.Base.Frozen == nil {
		t.Errorf("trainers start from %+v and %+v", o.Start, o.Base)
	}
	var next []ledger.Range
	for _, turn := range g.Order("c").Trainer.Turns {
		for _, r := range turn.Ranges {
			next = append(next, ledger.Range{Epoch: r.Epoch, Slice: r.Slice, Start: r.Start, End: r.End})
		}
	}
	want := []ledger.Range{
		{Epoch: 1, Slice: 0, End: 100}, {Epoch: 1, Slice: 3, Start: 60, End: 80}, {Epoch: 1, Slice: 3, Start: 80, End: 100},
		{Epoch: 1, Slice: 4, Start: 60, End: 100}, {Epoch: 1, Slice: 5, End: 60},
	}
	if !reflect.DeepEqual(next, want) {
		t.Errorf("it goes on with %#v", next)
	}
	g.complete("c")
}

func TestADamagedCheckpointIsRefused(t *testing.T) {
	for name, damage := range map[string]func(*Checkpoint){
		"no stripes":              func(c *Checkpoint) { c.Stripes = nil },
		"a negative version":      func(c *Checkpoint) { c.Version = -1 },
		"too many slices":         func(c *Checkpoint) { c.Ledger.Opened = 13 },
		"rows listed twice":       func(c *Checkpoint) { c.Ledger.Unused = append(c.Ledger.Unused, c.Ledger.Unused[1]) },
		"rows of a later epoch":   func(c *Checkpoint) { c.Ledger.Unused[1].Epoch = 2 },
		"rows of no epoch":        func(c *Checkpoint) { c.Ledger.Unused[0].Epoch = -1 },
		"rows of unopened slices": func(c *Checkpoint) { c.Ledger.Opened = 7 },
	} {
		cfg, c, _ := loadFormat1(t)
		damage(c)
		if _, err := New(cfg, c, nil, time.Time{}); err == nil {
			t.Errorf("a checkpoint with %s was taken", name)
		}
	}
}
