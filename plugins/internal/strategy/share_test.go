package strategy

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/hypha-host/hypha/sdk"
)

func TestTrainersFinishTogether(t *testing.T) {
	type trainers = []sdk.Trainer
	for name, c := range map[string]struct {
		samples  int64
		trainers trainers
		want     []int64
	}{
		"equal speeds":          {120, trainers{{Rate: 7}, {Rate: 7}, {Rate: 7}}, []int64{40, 40, 40}},
		"no speed known":        {120, trainers{{Done: 30}, {}, {Wait: time.Second}}, []int64{40, 40, 40}},
		"one speed unknown":     {120, trainers{{Rate: 10}, {}, {Rate: 30}}, []int64{20, 40, 60}},
		"a crawler":             {120, trainers{{Rate: 100}, {Rate: 0.1}}, []int64{120, 0}},
		"a slow link":           {120, trainers{{Rate: 10}, {Rate: 10, Transfer: 4 * time.Second}}, []int64{80, 40}},
		"a latecomer":           {120, trainers{{Rate: 10}, {Rate: 1000, Wait: time.Minute}}, []int64{120, 0}},
		"work done is kept":     {120, trainers{{Rate: 0.1, Done: 100}, {Rate: 10}}, []int64{100, 20}},
		"a last short batch":    {25, trainers{{Rate: 1}, {Rate: 1}}, []int64{15, 10}},
		"very many samples":     {4e15, trainers{{Rate: 1}, {Rate: 3}}, []int64{1e15, 3e15}},
		"speeds beyond measure": {120, trainers{{Rate: math.NaN()}, {Rate: math.Inf(1)}}, []int64{60, 60}},
	} {
		if got, _ := ByCost(nil).Share(sdk.Round{Samples: c.samples, BatchSize: 10, Trainers: c.trainers}); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestRoundEndsAsEarlyAsWhenDealtABatchAtATime(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		round := sdk.Round{BatchSize: rapid.Int64Range(1, 64).Draw(t, "batch")}
		batches := rapid.Int64Range(1, 300).Draw(t, "batches")
		var naive []int64
		for range rapid.IntRange(1, 8).Draw(t, "trainers") {
			done := round.BatchSize * rapid.Int64Range(0, 5).Draw(t, "done")
			wait := time.Duration(rapid.IntRange(0, 5000).Draw(t, "wait")) * time.Millisecond
			round.Trainers = append(round.Trainers, sdk.Trainer{Rate: rapid.Float64Range(0.5, 5000).Draw(t, "rate"), Done: done, Wait: wait})
			round.Samples, naive = round.Samples+done, append(naive, done)
		}
		round.Samples += batches * round.BatchSize
		finish := func(i int, share int64) float64 {
			return round.Trainers[i].Wait.Seconds() + float64(share-round.Trainers[i].Done)/round.Trainers[i].Rate
		}
		var end float64
		for range batches {
			best := 0
			for i := range naive {
				if finish(i, naive[i]+round.BatchSize) < finish(best, naive[best]+round.BatchSize) {
					best = i
				}
			}
			naive[best] += round.BatchSize
			end = finish(best, naive[best])
		}

		shares, _ := ByCost(nil).Share(round)
		var sum int64
		for i, share := range shares {
			sum += share
			if done := round.Trainers[i].Done; share < done || share%round.BatchSize != 0 || share > done && finish(i, share) > end*(1+1e-9) {
				t.Fatalf("got %v, and the naive way gives %v", shares, naive)
			}
		}
		if sum != round.Samples {
			t.Fatalf("%v do not add up to %d", shares, round.Samples)
		}
	})
}
