package diloco

import (
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// A block's momentum begins to rise below an agreement of calmAgreement, and at
// this slope. A model that starts from scratch agrees more than that at first,
// and momentum would then cost it half of what further trainers add.
const calmAgreement, momentumSlope = 0.85, 2

// A few deltas in one round are a rough measure, so none costs a block more than half of its step.
const leastDamping = 0.5

// A stepper is one thread's part in a step whose settings the scheduler chose.
type stepper struct {
	bridge.Outer
	accepted      []bridge.Accepted
	merged, spare []float32
}

func newStepper(o bridge.Outer, r *reduction) *stepper {
	if r.robust {
		o.BlockMomentum, o.Agreement = 0, 0 // its rows are no longer the trainers' deltas
	}
	return &stepper{o, r.accepted, make([]float32, r.chunk()), make([]float32, r.chunk())}
}

// step is kernel.OuterStep with settings for each block. It returns the
// squared norm of the merged delta.
func (s *stepper) step(dst, m []float32, rows [][]float32, shares []float32) float64 {
	// With no momentum, a step leaves the merged delta in its place.
	merged := s.merged[:len(dst)]
	clear(merged)
	kernel.OuterStep(s.spare[:len(dst)], merged, rows, shares, 0, 0)

	rate := float32(s.Rate)
	if s.Agreement == 0 && s.BlockMomentum == 0 {
		kernel.OuterStep(dst, m, rows, shares, rate, float32(s.Momentum))
	} else {
		var g [1][]float32
		var share [1]float32
		for b := range (span{0, len(dst)}).chunks(kernel.Block) {
			damping, momentum := s.settings(s.agreement(b, rows, shares))
			g[0], share[0] = merged[b.lo:b.hi], float32(damping)
			kernel.OuterStep(dst[b.lo:b.hi], m[b.lo:b.hi], g[:], share[:], rate, float32(momentum))
		}
	}
	return kernel.SumSquares(merged)
}

// settings returns what multiplies a block's merged delta, and the block's momentum.
// One that agrees more than the model has a full step already, which momentum would lengthen.
func (s *stepper) settings(agreement float64) (damping, momentum float64) {
	damping = 1
	if s.Agreement > 0 && agreement > s.Agreement {
		damping = max(s.Agreement/agreement, 1-s.Momentum, leastDamping)
	}
	return damping, max(s.Momentum, min(momentumSlope*(calmAgreement-agreement), s.BlockMomentum))
}

// agreement is the squared length of the merged delta in a block, over the mean of those that went into it.
func (s *stepper) agreement(b span, rows [][]float32, shares []float32) float64 {
	var own float64
	for i, row := range rows {
		// A share holds the scale once. The conversion forbids a fused multiply-add, whose bits differ.
		own += float64(float64(shares[i]) * s.accepted[i].Scale * kernel.SumSquares(row[b.lo:b.hi]))
	}
	if own == 0 {
		return 1
	}
	return kernel.SumSquares(s.merged[b.lo:b.hi]) / own
}
