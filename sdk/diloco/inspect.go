package diloco

import (
	"fmt"
	"io"
	"math"
	"os"
	"slices"

	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// maxValue is far above any sane weight, and so far below the largest float32
// that no run of accepted deltas can take the weights to infinity.
const maxValue = 1e18

// maxDelta keeps a trainer from filling an aggregator's disk. It is generous,
// because a delta that is fetched gets a more exact refusal.
func (l *layout) maxDelta(stripe int) int64 {
	var largest int64
	for fragment := range l.fragments {
		var size int64
		for _, t := range l.deltaForm(fragment, stripe).tensors {
			size += t.Size()
		}
		largest = max(largest, size)
	}
	return 2*largest + 1<<20
}

// inspect returns the squared norm of a delta, or why it is unfit.
func (l *layout) inspect(file *os.File, turn, stripe int) (float64, error) {
	if turn < 0 {
		return 0, fmt.Errorf("there is no turn %d", turn)
	}
	parts, err := l.deltaForm(turn, stripe).open(file)
	if err != nil {
		return 0, err
	}
	e := l.piece(turn, stripe)
	if _, err := scan(parts[buffersPart], codec.Exact(), l.buffers, e.buffers); err != nil {
		return 0, err
	}
	return scan(parts[weightsPart], l.scheme.Delta, l.weights, e.weights)
}

// scan returns the squared norm of the span of v that r encodes.
func scan(r io.ReaderAt, c codec.Codec, v vector, all span) (total float64, err error) {
	in, scratch := newCoder(c), make([]float32, min(chunk, all.len()))
	for s := range all.chunks(chunk) {
		x := scratch[:s.len()]
		if err := in.read(r, s.lo-all.lo, x); err != nil {
			return 0, err
		}
		sum, err := squaredNorm(v, s.lo, x)
		if err != nil {
			return 0, err
		}
		total += sum
	}
	return total, nil
}

// squaredNorm returns that of x, which is the part of v from start on. It
// names the tensor of a value that is not finite, or is absurdly large.
func squaredNorm(v vector, start int, x []float32) (float64, error) {
	sum := kernel.SumSquares(x)
	if sum <= maxValue*maxValue {
		return sum, nil
	}
	unfit := func(value float32) bool { return !(math.Abs(float64(value)) <= maxValue) }
	first := slices.IndexFunc(x, unfit)
	if first < 0 {
		return sum, nil
	}
	// A codec spreads one bad value over its block, which tensors may share.
	last := first | (kernel.Block - 1)
	for !unfit(x[last]) {
		last--
	}
	return 0, fmt.Errorf("%s holds the value %v", v.describe(span{start + first, start + last + 1}), x[first])
}
