package aggregate

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hypha-host/hypha/executors/internal/standin"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// simulate runs a subtest on a simulated clock, where a goroutine that is left
// behind fails it, and a busy loop stops the clock.
func simulate(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

func TestDeltasCombineAsTheJobSays(t *testing.T) {
	// The deltas are 4, 16, 12, 32 and -400, from 4, 8, 4, 8 and 4 samples.
	for _, c := range []struct {
		aggregation      string
		trainers         int
		lastScale        float64
		weight, variance float32
	}{
		{"mean", 3, 1, (4 + 2*16 + 12) / 4.0, (1 + 2*2 + 3) / 4.0},
		{"mean", 5, 0.01, (4 + 2*16 + 12 + 2*32 - 4) / 7.0, (1 + 2*2 + 3 + 2*4 + 1) / 6.01},
		{"median", 5, 1, 12, 3},
		{"median", 4, 1, 14, 2.5},
		{"median", 3, 0.5, 6, 2},
		{"median", 1, 1, 4, 1},
		{"trimmed-mean", 5, 1, (4 + 12 + 16) / 3.0, 3},
		{"trimmed-mean", 4, 1, 14, 2.5},
		{"trimmed-mean", 2, 1, 10, 1.5},
	} {
		simulate(t, fmt.Sprint(c.aggregation, " of ", c.trainers), func(t *testing.T) {
			r := newRig(t, bridge.Training{OuterRate: 1, Aggregation: c.aggregation, Trim: 0.2}, []float32{1, 2, 3, 4, -100}[:c.trainers]...)
			var sent []bridge.Sent
			for i := range c.trainers {
				sent = append(sent, r.train(i, 0, int64(4+i%2*4)))
			}
			order := accept(0, sent...)
			order.Steps[0].Accepted[c.trainers-1].Scale = c.lastScale
			m := r.apply(0, r.step(order))
			allNear(t, "weights", m.weights, c.weight)
			allNear(t, "variance", m.variance, c.variance)
		})
	}
}

func TestOnlyWeightsGetMomentumAndAnEmptyTurnChangesNothing(t *testing.T) {
	for _, codec := range []string{"none", "int8"} {
		simulate(t, codec, func(t *testing.T) {
			r := newRig(t, bridge.Training{Codec: codec, OuterRate: 0.1, OuterMomentum: 0.7}, 0.025)
			first := r.step(accept(0, r.train(0, 0, 20)))
			allNear(t, "after a delta of 0.5", r.apply(0, first).weights, 0.085)
			allNear(t, "after no delta", r.apply(0, r.step(accept(1))).weights, 0.085)
			m := r.apply(0, r.step(accept(2, r.train(0, 2, 4))))
			allNear(t, "after a delta of 0.1", m.weights, 0.085+0.0415)
			if m.variance[0] != 0.025 {
				t.Errorf("the variance is %v, not the trainer's own", m.variance[0])
			}
		})
	}
}

func TestCountersAreCarriedAndFrozenTensorsComeFromTheBase(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, plain, 1, 2, 3)
		m := r.apply(2, r.step(accept(0, r.train(0, 0, 4), r.train(1, 0, 20), r.train(2, 0, 8))))
		if m.batches[0] != 5 || m.frozen[0] != 1 {
			t.Errorf("the counter is %d and the frozen tensor %v; want the busiest trainer's 5 and the first's 1", m.batches[0], m.frozen[0])
		}
	})
}

func TestSummariesGiveANormOrARefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, plain, 0.5, float32(math.NaN()))
		good := r.train(0, 0, 4)
		cut := bridge.Sent{Stripes: []bridge.Blob{r.Add(r.Read(good.Stripes[0])[:999])}}
		huge := bridge.Sent{Stripes: []bridge.Blob{{Digest: "never fetched", Size: 1 << 40}}}
		r.direct(bridge.AggregatorOrder{Deltas: accept(0, good, r.train(1, 0, 4), cut, huge).Deltas})
		got := make(map[string]bridge.Summary)
		for _, s := range r.aggregator.Until(func(r bridge.Report) bool { return len(r.Aggregator.Summaries) == 4 }).Aggregator.Summaries {
			got[s.ID] = s
		}
		if got["0/0"] != (bridge.Summary{ID: "0/0", SquaredNorm: 1500 * 2 * 2}) ||
			!strings.Contains(got["0/1"].Refusal, `tensor "variance" holds the value NaN`) ||
			!strings.Contains(got["0/2"].Refusal, "cut short") ||
			!strings.Contains(got["0/3"].Refusal, "far more") {
			t.Errorf("got %+v", got)
		}
	})
}

func TestStalledDeltaHoldsUpNoOtherAndIsDroppedWhenUnlisted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n, dropped := standin.NewNetwork(t), make(chan struct{})
		n.Fetching = func(ctx context.Context, b bridge.Blob) error {
			if b.Digest == "stalled" {
				<-ctx.Done()
				close(dropped)
			}
			return ctx.Err()
		}
		r := rigOn(n, t, plain, 1)
		order := accept(0, r.train(0, 0, 4))
		order.Deltas = append([]bridge.Delta{{ID: "late", Blob: bridge.Blob{Digest: "stalled"}}}, order.Deltas...)
		r.step(order)
		r.direct(bridge.AggregatorOrder{})
		<-dropped
	})
}

func TestSaveCarriesMomentumAndResidualToAnotherAggregator(t *testing.T) {
	for _, codec := range []string{"none", "topk"} {
		simulate(t, codec, func(t *testing.T) {
			r := newRig(t, bridge.Training{Codec: codec, Fragments: 2}, 0.3)
			var updates []bridge.Update
			var order bridge.AggregatorOrder
			for turn := range 4 {
				order = accept(turn, r.train(0, turn, 4, updates...))
				order.Save = 3 // asked for along with the step that passes it
				updates = append(updates, r.step(order))
			}
			saved := r.aggregator.Until(func(r bridge.Report) bool { return r.Aggregator.Saved != nil }).Aggregator.Saved

			r.aggregator = r.Start(executor{}.Run, sdk.RoleAggregator, "")
			r.common.Start = &bridge.Start{Version: saved.Version, Stripes: []bridge.Stripe{saved.Stripe}}
			if got := r.step(order); got.Stripes[0].Digest != updates[3].Stripes[0].Digest {
				t.Error("the successor made a different update from the same delta")
			}
			newcomer := r.apply(r.join(newToy(9)), updates[3])
			// With topk, the veteran also holds what it has yet to send.
			if veteran := r.apply(0, updates[3]); (newcomer.weights[1499] == veteran.weights[1499]) != (codec == "none") || newcomer.frozen[0] != 0.3 {
				t.Errorf("a newcomer holds %v and %v, and the veteran %v", newcomer.weights[1499], newcomer.frozen, veteran.weights[1499])
			}
		})
	}
}

func TestWhatIsNoLongerNeededIsDeleted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, plain, 1)
		sent := r.train(0, 0, 4)
		order := accept(0, sent)
		order.Save = 1
		update := r.step(order)
		saved := r.aggregator.Until(func(r bridge.Report) bool { return r.Aggregator.Saved != nil }).Aggregator.Saved
		r.apply(0, update)
		r.direct(bridge.AggregatorOrder{KeepFrom: 2})
		synctest.Wait()
		for name, b := range map[string]bridge.Blob{"delta": sent.Stripes[0], "update": update.Stripes[0], "save": saved.Stripe.State} {
			if r.Has(b) {
				t.Errorf("the %s is still published", name)
			}
		}
		for task, want := range map[*standin.Task]int{r.aggregator: 0, r.trainers[0]: 1} { // a slice, for the next epoch
			if files, _ := os.ReadDir(task.Dir); len(files) != want {
				t.Errorf("left behind: %v", files)
			}
		}
	})
}

func TestNewGenerationReturnsBothSidesToTheStart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, bridge.Training{Codec: "int4"}, 0.3)
		first := r.step(accept(0, r.train(0, 0, 4)))
		later := r.step(accept(1, r.train(0, 1, 8, first)))
		r.common.Generation++
		if again := r.step(accept(0, r.train(0, 0, 4))); again.Stripes[0].Digest != first.Stripes[0].Digest {
			t.Error("the same turn from the same start gave a different update")
		}
		if r.Has(later.Stripes[0]) {
			t.Error("an update of the old generation is still published")
		}
	})
}

func TestBothSidesFollowAChangeOfTopKsFormat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := newRig(t, bridge.Training{Codec: "topk", OuterRate: 1}, 0.3)
		want := old.step(accept(0, old.train(0, 0, 4)))
		r := newRig(t, bridge.Training{Codec: "topk/2", OuterRate: 1}, 0.3)
		first := r.step(accept(0, r.train(0, 0, 4)))
		r.common.Generation, r.common.Training.Codec = r.common.Generation+1, "topk"
		if got := r.step(accept(0, r.train(0, 0, 4))); got.Stripes[0].Digest != want.Stripes[0].Digest || got.Stripes[0].Size == first.Stripes[0].Size {
			t.Error("the update is not that of a job that began with the older format")
		}
	})
}

func TestEveryCodecFragmentAndStripeCountAgreesOnTheWeights(t *testing.T) {
	for _, codec := range []string{"none", "bf16", "int8", "int4", "topk", "topk/2"} {
		for _, shape := range [][2]int{{1, 1}, {1, 3}, {5, 4}} {
			simulate(t, fmt.Sprint(codec, shape), func(t *testing.T) {
				n := standin.NewNetwork(t)
				rows, large := numberedSlices(n), [2]*toy{newToy(1), newToy(3)}
				for _, m := range large {
					m.weights = make([]float32, 40_001) // several chunks, and padding
				}
				result := n.Run(standin.Job{
					Training: bridge.Training{Codec: codec, Fragments: shape[0], Stripes: shape[1], OuterRate: 1, BatchSize: 4, Samples: 120, Data: numbered},
					Train:    rows, Test: rows, PerRound: 40, Trainers: []standin.Run{large[0].run, large[1].run}, Aggregator: executor{}.Run,
				})
				// Each trainer took 60 rows. The last fragment is sent after all of them.
				z := floats(t, n.Read(result.Files["model.safetensors"]), "z")
				if result.Samples != 120 || result.Metrics["rows"] != 200 {
					t.Errorf("trained on %d rows and scored %v", result.Samples, result.Metrics["rows"])
				}
				if last := z[len(z)-1]; !strings.HasPrefix(codec, "topk") && math.Abs(float64(last)-120) > 0.5 {
					t.Errorf("the last weight is %v, want 120", last)
				}
			})
		}
	}
}

func TestStoppedTaskSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		task := standin.NewNetwork(t).Start(func(ctx context.Context, task sdk.Task) error {
			ctx, cancel := context.WithTimeout(ctx, batchTime)
			defer cancel()
			return executor{}.Run(ctx, task)
		}, sdk.RoleAggregator, "")
		if err := task.Wait(); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("got %v", err)
		}
	})
}
