package diloco

import (
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// A block's momentum begins to rise below an agreement of calmAgreement, and at
// this slope. A model that starts from scratch agrees more than that at first,
// and momentum would then cost it half of what further trainers add.
const calmAgreement, momentumSlope = 0.85, 2

// A stepper is one thread's part in a step whose settings the scheduler chose.
type stepper struct {
	bridge.Outer
	accepted      []bridge.Accepted
	merged, spare []float32
}

func newStepper(o bridge.Outer, r *reduction) *stepper {
	return &stepper{o, r.accepted, make([]float32, r.chunk()), make([]float32, r.chunk())}
}

// step is kernel.OuterStep with a momentum for each block. It returns the
// squared norm of the merged delta.
func (s *stepper) step(dst, m []float32, rows [][]float32, shares []float32) float64 {
	// With no momentum, a step leaves the merged delta in its place.
	merged := s.merged[:len(dst)]
	clear(merged)
	kernel.OuterStep(s.spare[:len(dst)], merged, rows, shares, 0, 0)

	size := kernel.Block
	if s.BlockMomentum <= s.Momentum {
		size = len(dst)
	}
	for b := range (span{0, len(dst)}).chunks(size) {
		momentum := s.Momentum
		if s.BlockMomentum > momentum {
			momentum = max(momentum, min(momentumSlope*(calmAgreement-s.agreement(b, rows, shares)), s.BlockMomentum))
		}
		kernel.OuterStep(dst[b.lo:b.hi], m[b.lo:b.hi], [][]float32{merged[b.lo:b.hi]}, []float32{1}, float32(s.Rate), float32(momentum))
	}
	return kernel.SumSquares(merged)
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
