package diloco

import (
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/zeebo/blake3"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// chunk is how many values are worked on at once, so that the passes over them
// stay in the processor's cache.
const chunk = 64 * kernel.Block

// A span is the elements lo to hi-1 of a vector.
type span struct{ lo, hi int }

func (s span) len() int { return s.hi - s.lo }

// chunks cuts s into spans of at most n.
func (s span) chunks(n int) iter.Seq[span] {
	return func(yield func(span) bool) {
		for lo := s.lo; lo < s.hi && yield(span{lo, min(lo+n, s.hi)}); lo += n {
		}
	}
}

// A vector is tensors joined end to end.
type vector struct {
	tensors []safetensors.Info
	ends    []int // of each tensor
}

func join(tensors []safetensors.Info, elementSize int64) vector {
	v, end := vector{tensors: tensors}, 0
	for _, t := range tensors {
		end += int(t.Size() / elementSize)
		v.ends = append(v.ends, end)
	}
	return v
}

func (v vector) start(tensor int) int {
	if tensor == 0 {
		return 0
	}
	return v.ends[tensor-1]
}

func (v vector) len() int { return v.start(len(v.ends)) }

// cut returns the i-th of n nearly equal runs of blocks. The last block is
// whole, so the run may go beyond the last tensor.
func (v vector) cut(i, n int) span {
	blocks := (v.len() + kernel.Block - 1) / kernel.Block
	return span{i * blocks / n * kernel.Block, (i + 1) * blocks / n * kernel.Block}
}

// An overlap is what one tensor has in common with a span.
type overlap struct {
	tensor   int
	inTensor span
	at       int // where it starts in the span
}

func (v vector) overlaps(s span) iter.Seq[overlap] {
	return func(yield func(overlap) bool) {
		i, _ := slices.BinarySearch(v.ends, s.lo+1)
		for ; i < len(v.ends) && v.start(i) < s.hi; i++ {
			start := v.start(i)
			lo, hi := max(start, s.lo), min(v.ends[i], s.hi)
			if !yield(overlap{i, span{lo - start, hi - start}, lo - s.lo}) {
				return
			}
		}
	}
}

// describe names the tensors that s overlaps.
func (v vector) describe(s span) string {
	var names []string
	for o := range v.overlaps(s) {
		names = append(names, fmt.Sprintf("%.100q", v.tensors[o.tensor].Name))
	}
	if names == nil {
		return "the padding after the last tensor"
	}
	return "tensor " + strings.Join(names[:min(len(names), 8)], " or ")
}

// A layout says where each tensor lies in what a job exchanges.
type layout struct {
	weights, buffers   vector // of values
	counters           vector // of bytes
	fragments, stripes int
	scheme             codec.Scheme
}

// newLayout takes the model's tensors by kind, each sorted by name.
func newLayout(tensors map[Kind][]safetensors.Info, t bridge.Training) (*layout, error) {
	scheme, err := codec.Named(t.Codec)
	if err != nil {
		return nil, err
	}
	if t.Fragments < 1 || t.Stripes < 1 {
		return nil, fmt.Errorf("a job cannot have %d fragments of %d stripes", t.Fragments, t.Stripes)
	}
	return &layout{join(tensors[Weight], 4), join(tensors[Buffer], 4), join(tensors[Counter], 1), t.Fragments, t.Stripes, scheme}, nil
}

// An extent is a part of each of a layout's vectors.
type extent struct{ weights, buffers, counters span }

func (l *layout) whole() extent {
	return extent{l.weights.cut(0, 1), l.buffers.cut(0, 1), span{0, l.counters.len()}}
}

// piece returns one stripe of the fragment that a turn exchanges.
func (l *layout) piece(turn, stripe int) extent {
	i, n := turn%l.fragments*l.stripes+stripe, l.fragments*l.stripes
	e := extent{weights: l.weights.cut(i, n), buffers: l.buffers.cut(i, n)}
	if i == 0 {
		e.counters.hi = l.counters.len()
	}
	return e
}

// packed returns where the stripe's piece of each fragment lies once they are
// joined, and the extent of them all.
func (l *layout) packed(stripe int) (pieces []extent, all extent) {
	grow := func(all *span, s span) span {
		all.hi += s.len()
		return span{all.hi - s.len(), all.hi}
	}
	for fragment := range l.fragments {
		e := l.piece(fragment, stripe)
		pieces = append(pieces, extent{grow(&all.weights, e.weights), grow(&all.buffers, e.buffers), grow(&all.counters, e.counters)})
	}
	return pieces, all
}

// values are the global values of an extent.
type values struct {
	weights, buffers []float32
	counters         []byte
}

func (v values) cut(e extent) values {
	return values{v.weights[e.weights.lo:e.weights.hi], v.buffers[e.buffers.lo:e.buffers.hi], v.counters[e.counters.lo:e.counters.hi]}
}

func (v values) bytes() [][]byte {
	return [][]byte{kernel.Bytes(v.weights), kernel.Bytes(v.buffers), v.counters}
}

func (v values) digest() []byte {
	h := blake3.New()
	for _, b := range v.bytes() {
		_, _ = h.Write(b) // a hash takes all
	}
	return h.Sum(nil)
}
