package diloco

import (
	"fmt"
	"io"
	"math"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// rowBudget bounds the values that all threads together hold of all deltas.
const rowBudget = 2 << 20

// A reduction combines the accepted deltas of a turn, a chunk at a time.
type reduction struct {
	accepted []bridge.Accepted
	deltas   [][]*io.SectionReader // the tensors of each

	// A robust reduction sorts the deltas' values at each position, and drops
	// some at each end. It ignores samples, which a liar could overstate.
	robust bool
	drop   int

	shares []float32 // of the rows that count, in their sum
}

// trimmed returns how many of n values a job's aggregation drops at each end.
func trimmed(t bridge.Training, n int) (int, error) {
	most := max(n-1, 0) / 2
	switch t.Aggregation {
	case "mean":
		return 0, nil
	case "median":
		return most, nil
	case "trimmed-mean":
		// Rounding up keeps the defence when a round is a trainer short. The
		// slack keeps 0.1 of 30 from being 4.
		return min(max(int(math.Ceil(t.Trim*float64(n)-1e-9)), 0), most), nil
	}
	return 0, fmt.Errorf("there is no aggregation %q; use mean, median or trimmed-mean", t.Aggregation)
}

func newReduction(t bridge.Training, accepted []bridge.Accepted) (*reduction, error) {
	drop, err := trimmed(t, len(accepted))
	if err != nil {
		return nil, err
	}
	r := &reduction{accepted: accepted, robust: t.Aggregation != "mean", drop: drop}
	var total float64
	for _, a := range accepted {
		if a.Samples <= 0 || a.Scale <= 0 {
			return nil, fmt.Errorf("delta %s cannot count with %d samples and a scale of %v", a.ID, a.Samples, a.Scale)
		}
		total += float64(a.Samples)
	}
	kept := len(accepted) - 2*drop
	for _, a := range accepted[:kept] {
		share := a.Scale * float64(a.Samples) / total
		if r.robust {
			share = 1 / float64(kept)
		}
		r.shares = append(r.shares, float32(share))
	}
	return r, nil
}

// chunk returns how many values to take at once. More deltas mean shorter
// chunks, not more memory.
func (r *reduction) chunk() int {
	blocks := rowBudget / kernel.Block / kernel.Threads() / max(len(r.accepted), 1)
	return min(max(blocks, 1)*kernel.Block, chunk)
}

// busiest returns the first delta with the most samples.
func (r *reduction) busiest() (best int) {
	for i, a := range r.accepted {
		if a.Samples > r.accepted[best].Samples {
			best = i
		}
	}
	return best
}

// A rowReader is one thread's view of one tensor of every delta.
type rowReader struct {
	*reduction
	coder coder
	part  int
	rows  [][]float32
}

func (r *reduction) reader(c codec.Codec, part int) *rowReader {
	rows := make([][]float32, len(r.deltas))
	for i := range rows {
		rows[i] = make([]float32, r.chunk())
	}
	return &rowReader{r, newCoder(c), part, rows}
}

func (r *rowReader) read(s span) error {
	for i, parts := range r.deltas {
		r.rows[i] = r.rows[i][:s.len()]
		if err := r.coder.read(parts[r.part], s.lo, r.rows[i]); err != nil {
			return fmt.Errorf("delta %s: %w", r.accepted[i].ID, err)
		}
	}
	return nil
}

// counted returns the rows that were read, less what a robust reduction drops.
func (r *rowReader) counted() [][]float32 {
	if r.drop > 0 {
		kernel.SortColumns(r.rows)
	}
	return r.rows[r.drop : len(r.rows)-r.drop]
}

// weights returns rows whose sum, each times its share, is the combined delta.
func (r *rowReader) weights(s span) (rows [][]float32, shares []float32, err error) {
	if err := r.read(s); err != nil {
		return nil, nil, err
	}
	for i, a := range r.accepted {
		if r.robust && a.Scale != 1 { // otherwise the share holds the scale
			for j := range r.rows[i] {
				r.rows[i][j] *= float32(a.Scale)
			}
		}
	}
	return r.counted(), r.shares, nil
}

// averageBuffers sets dst to the average of the deltas' buffers. It adds in
// float64, so that a value on which all trainers agree does not drift.
func (r *reduction) averageBuffers(dst []float32) error {
	if len(dst) == 0 {
		return nil
	}
	in := r.reader(codec.Exact(), buffersPart)
	shares, total := make([]float64, len(r.shares)), 0.0
	for i := range shares {
		if shares[i] = 1; !r.robust {
			shares[i] = r.accepted[i].Scale * float64(r.accepted[i].Samples)
		}
		total += shares[i]
	}
	for s := range (span{0, len(dst)}).chunks(r.chunk()) {
		if err := in.read(s); err != nil {
			return err
		}
		rows := in.counted()
		for j := range s.len() {
			var sum float64
			for i, row := range rows {
				sum += shares[i] * float64(row[j])
			}
			dst[s.lo+j] = float32(sum / total)
		}
	}
	return nil
}
