package diloco

import (
	"math"
	"slices"
	"testing"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

func TestEachBlocksStepFollowsItsOwnAgreement(t *testing.T) {
	// Two trainers' values in each block, whose agreements are 1, 0.8, 0.5 and none.
	pairs := [][2]float32{{1, 1}, {3, 1}, {2, 0}, {0, 0}}
	rows := make([][]float32, 2)
	for _, pair := range pairs {
		for i, v := range pair {
			rows[i] = append(rows[i], slices.Repeat([]float32{v}, kernel.Block)...)
		}
	}
	for outer, blocks := range map[bridge.Outer]struct{ momenta, dampings [3]float32 }{
		{Rate: 1, Momentum: 0.3}:                      {[3]float32{0.3, 0.3, 0.3}, [3]float32{1, 1, 1}},
		{Rate: 1, BlockMomentum: 0.5}:                 {[3]float32{0, 0.1, 0.5}, [3]float32{1, 1, 1}},
		{Rate: 2, Momentum: 0.2, BlockMomentum: 0.75}: {[3]float32{0.2, 0.2, 0.7}, [3]float32{1, 1, 1}},
		{Rate: 1, Momentum: 0.3, Agreement: 0.6}:      {[3]float32{0.3, 0.3, 0.3}, [3]float32{0.7, 0.75, 1}},
		{Rate: 1, Momentum: 0.9, Agreement: 0.3}:      {[3]float32{0.9, 0.9, 0.9}, [3]float32{0.5, 0.5, 0.6}},
	} {
		// The second delta was clipped to half, which must not count as disagreeing.
		r, err := newReduction(bridge.Training{Aggregation: "mean"}, []bridge.Accepted{{Samples: 8, Scale: 1}, {Samples: 8, Scale: 0.5}})
		if err != nil {
			t.Fatal(err)
		}
		doubled := slices.Clone(rows[1])
		kernel.Add(doubled, rows[1])
		weights, m := make([]float32, len(doubled)), slices.Repeat([]float32{10}, len(doubled))
		if norm := newStepper(outer, r).step(weights, m, [][]float32{rows[0], doubled}, r.shares); norm != 6*kernel.Block {
			t.Errorf("%+v: the squared norm is %v", outer, norm)
		}
		for i, got := range weights {
			n := i / kernel.Block
			momentum := blocks.momenta[n%3] // a block that is at rest is like one that agrees
			g := (pairs[n][0] + pairs[n][1]) / 2 * blocks.dampings[n%3]
			if want := float32(outer.Rate) * (g + momentum*(momentum*10+g)); !(math.Abs(float64(got-want)) < 1e-5) {
				t.Fatalf("%+v: weight %d moved by %v; want %v", outer, i, got, want)
			}
		}
	}
}
