package aggregate

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hypha-host/hypha/executors/internal/standin"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// These tests are of package diloco's trainer, which needs an aggregator to
// make its updates.

func TestRangesOfAnEpochCoverEachRowOnceInFullBatches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, plain, 1)
		part := func(epoch, slice int, start, end int64) bridge.Range {
			return bridge.Range{Epoch: epoch, Slice: slice, Start: start, End: end, Blob: r.slices[slice].Blob}
		}
		r.tell(0, bridge.TrainerOrder{Turns: []bridge.Turn{{Samples: 150, Total: 150, Before: 50,
			Ranges: []bridge.Range{part(0, 0, 0, 7), part(0, 1, 0, 50), part(0, 0, 7, 50), part(1, 0, 0, 50)}}}})
		sent, m := r.sent(0, 0), r.toys[0]
		for i, row := range slices.Sorted(slices.Values(m.seen[:100])) {
			if int(row) != i {
				t.Fatalf("the first epoch was %v", m.seen[:100])
			}
		}
		if slices.IsSorted(m.seen[100:]) || slices.Equal(m.seen[:7], m.seen[100:107]) {
			t.Errorf("the second epoch was not shuffled anew: %v", m.seen)
		}
		if want := (37*4*4 + 2*2) / 150.0; sent.Samples != 150 || m.batches[0] != 38 || sent.Metrics["rows"] != want {
			t.Errorf("sent %+v after %d batches", sent, m.batches[0])
		}
		if m.progress[0] != 0.25 || m.progress[37] != 0.99 {
			t.Errorf("progress went %v", m.progress)
		}
	})
}

func TestTurnFollowsARevisedShare(t *testing.T) {
	for name, c := range map[string]struct{ revised, want int64 }{"longer": {30, 30}, "shorter": {14, 14}, "already past": {2, 12}} {
		simulate(t, name, func(t *testing.T) {
			r := newRig(t, plain, 1)
			r.tell(0, bridge.TrainerOrder{Turns: r.turn(0, 20)})
			time.Sleep(batchTime * 5 / 2)
			got := r.trainers[0].Until(r.holds(0)).Trainer
			if got.Turn != 0 || got.Done != 8 || math.Abs(got.Rate-40) > 1e-9 || got.Busy != 0.2 {
				t.Errorf("after two batches it reports %+v", got)
			}
			if sent := r.train(0, 0, c.revised); sent.Samples != c.want {
				t.Errorf("it trained on %d rows, want %d", sent.Samples, c.want)
			}
		})
	}
}

func TestUpdateInMidTurnKeepsTheProgressSinceSending(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, bridge.Training{OuterRate: 1, Fragments: 2}, 1, 3)
		update := r.step(accept(0, r.train(0, 0, 4), r.train(1, 0, 4)))
		r.tell(0, bridge.TrainerOrder{Turns: r.turn(1, 20)})
		time.Sleep(batchTime * 5 / 2)
		r.train(0, 1, 20, update)
		allNear(t, "the updated fragment", r.toys[0].weights[:768], 8+20)
		allNear(t, "the other", r.toys[0].weights[768:], 4+20)
	})
}

func TestTrainerThatSentNothingKeepsItsProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, bridge.Training{OuterRate: 1, Fragments: 2}, 1, 3)
		sent := r.train(0, 0, 4)
		m := r.apply(0, r.step(accept(0, sent)), r.step(accept(1, r.train(1, 1, 4))))
		allNear(t, "the fragment that it did not send", m.weights[768:], 12+4)
	})
}

func TestNewStintWritesOffProgressAndResidual(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, bridge.Training{Codec: "topk"}, 1)
		refused := r.train(0, 0, 8)
		want := r.Read(refused.Stripes[0])
		r.tell(0, bridge.TrainerOrder{Turns: append(r.turn(0, 8), r.turn(1, 40)...)})
		time.Sleep(batchTime / 2)

		r.tell(0, bridge.TrainerOrder{Stint: 1})
		got := r.trainers[0].Until(func(r bridge.Report) bool { return r.Trainer.Stint == 1 }).Trainer
		allNear(t, "as it reports the stint", r.toys[0].weights, 0)
		if got.Turn != -1 || len(got.Sent) != 0 || r.Has(refused.Stripes[0]) {
			t.Errorf("it still has work of the old stint: %+v", got)
		}
		r.tell(0, bridge.TrainerOrder{Stint: 1, Turns: r.turn(0, 8)})
		if !slices.Equal(r.Read(r.sent(0, 0).Stripes[0]), want) {
			t.Error("the same turn gave a different delta")
		}
	})
}

func TestTurnWaitsForTheVersionThatItNeeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, plain, 1)
		turns := r.turn(1, 4)
		turns[0].Needs = 1
		r.tell(0, bridge.TrainerOrder{Turns: turns})
		time.Sleep(time.Minute)
		if got := r.trainers[0].Until(r.holds(0)).Trainer; got.Busy > 0 {
			t.Errorf("it started early: %+v", got)
		}
		r.tell(0, bridge.TrainerOrder{Turns: turns, Updates: []bridge.Update{r.step(accept(0))}})
		r.sent(0, 1)
	})
}

func TestSlicesOfLaterTurnsArriveDuringTraining(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const delay = 3 * batchTime
		n := standin.NewNetwork(t)
		n.Fetching = func(context.Context, bridge.Blob) error { time.Sleep(delay); return nil }
		r := rigOn(n, t, plain, 1)
		began, turns := time.Now(), append(r.turn(0, 20), r.turn(1, 20)...)
		turns[1].Ranges[0].Blob = r.slices[1].Blob
		r.tell(0, bridge.TrainerOrder{Turns: turns})
		r.sent(0, 1)
		r.train(0, 2, 20) // its slice is in the cache
		if took := time.Since(began); took != delay+15*batchTime {
			t.Errorf("15 batches took %v, with %v for the first fetch", took, delay)
		}
	})
}

func TestFailedFetchIsRetriedWithTheNewestPeers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := standin.NewNetwork(t)
		n.Fetching = func(_ context.Context, b bridge.Blob) error {
			if slices.Contains(b.Peers, "dead") {
				return errors.New("no peer answers")
			}
			return nil
		}
		r := rigOn(n, t, plain, 1)
		turns := r.turn(0, 4)
		turns[0].Ranges[0].Blob.Peers = []string{"dead"}
		r.tell(0, bridge.TrainerOrder{Turns: turns})
		time.Sleep(time.Minute)
		began := time.Now()
		if r.train(0, 0, 4); time.Since(began) > 3*time.Second {
			t.Errorf("it took %v to try the new peer", time.Since(began))
		}
	})
}

func TestEvaluationScoresGlobalWeightsAndKeepsLocalOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, plain, 1)
		update := r.step(accept(0, r.train(0, 0, 4)))
		r.train(0, 1, 8, update)
		r.tell(0, bridge.TrainerOrder{Evaluate: &bridge.Evaluation{ID: 7, Version: 1, Final: true, Slices: []bridge.Blob{r.slices[2].Blob, r.slices[3].Blob}}})
		got := r.trainers[0].Until(func(r bridge.Report) bool { return r.Trainer.Evaluated != nil }).Trainer.Evaluated
		if got.ID != 7 || got.Version != 1 || len(got.Metrics) != 2 || got.Metrics["weight"] != 4 || got.Metrics["rows"] != 100 {
			t.Errorf("got %+v", got)
		}
		final := r.Read(got.Files["model.safetensors"])
		allNear(t, "the final weights", floats(t, final, "z"), 4)
		allNear(t, "the final frozen tensor", floats(t, final, "frozen"), 1)
		allNear(t, "the local weights", r.toys[0].weights, 12)
	})
}

func TestWrongDigestMakesTheTrainerReloadButNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, plain, 1)
		update := r.step(accept(0, r.train(0, 0, 4)))
		content := r.Read(update.Stripes[0])
		content[len(content)/2] ^= 1
		spoiled := bridge.TrainerOrder{Updates: []bridge.Update{{Stripes: []bridge.Blob{r.Add(content)}}}}

		r.common.Start = nil
		r.tell(0, spoiled)
		r.trainers[0].Until(r.holds(-1))
		r.common.Start = &bridge.Start{}
		allNear(t, "after reloading", r.apply(0, update).weights, 4)

		unlucky := r.join(newToy(1))
		r.tell(unlucky, spoiled)
		if err := r.trainers[unlucky].Wait(); err == nil || !strings.Contains(err.Error(), "differ from the aggregator's") {
			t.Errorf("got %v", err)
		}
	})
}

func TestTrainerWithAnotherModelFailsNamingTheTensor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, other := newRig(t, plain, 1), newToy(1)
		other.weights = other.weights[:1400]
		r.tell(r.join(other), bridge.TrainerOrder{})
		if err := r.trainers[1].Wait(); err == nil || !strings.Contains(err.Error(), `"z" is a weight tensor, F32 [700]`) {
			t.Errorf("got %v", err)
		}
	})
}
