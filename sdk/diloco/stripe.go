package diloco

import (
	"fmt"
	"io"
	"os"
	"unsafe"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// A stripe is one aggregator's part of every fragment, with the state of the
// outer optimizer.
type stripe struct {
	*layout
	number   int
	training bridge.Training
	pieces   []extent // where each fragment's piece lies in the vectors below

	global             values
	momentum, residual []float32
	memory             []byte // holds the three long vectors

	// Of the step in hand.
	outer       *bridge.Outer // or nil, if the settings are the job's
	squaredNorm float64
}

func newStripe(l *layout, number int, t bridge.Training) (*stripe, error) {
	if _, err := trimmed(t, 1); err != nil {
		return nil, err
	}
	pieces, all := l.packed(number)
	n := all.weights.len()
	count := 2*n + l.residualLen(n)
	memory, err := mapZeros(4 * max(count, 1))
	if err != nil {
		return nil, fmt.Errorf("%w; raise train.aggregator_memory, or use more train.aggregators", err)
	}
	floats := unsafe.Slice((*float32)(unsafe.Pointer(&memory[0])), count)
	return &stripe{
		layout: l, number: number, training: t, pieces: pieces, memory: memory,
		global:   values{floats[:n], make([]float32, all.buffers.len()), make([]byte, all.counters.len())},
		momentum: floats[n : 2*n],
		residual: floats[2*n:],
	}, nil
}

// free ends the use of a stripe, which may be nil.
func (s *stripe) free() {
	if s != nil {
		unmap(s.memory)
		*s = stripe{}
	}
}

func (s *stripe) state() [][]byte {
	return [][]byte{kernel.Bytes(s.momentum), kernel.Bytes(s.residual)}
}

func (s *stripe) loadBase(b *base) error {
	for fragment, held := range s.pieces {
		if err := b.read(s.layout, s.piece(fragment, s.number), s.global.cut(held)); err != nil {
			return err
		}
	}
	return nil
}

// loadSave takes a stripe's weights, and its state if there is one.
func (s *stripe) loadSave(version int, saved files) error {
	err := s.stripeForm(version, s.number).read(saved[0], s.global.bytes())
	if err == nil && len(saved) > 1 {
		err = s.stateForm(version, s.number).read(saved[1], s.state())
	}
	if err != nil {
		return fmt.Errorf("stripe %d of the checkpoint: %w", s.number, err)
	}
	return nil
}

func (s *stripe) writeWeights(f *os.File, version int) error {
	return s.stripeForm(version, s.number).write(f, s.global.bytes()...)
}

func (s *stripe) writeState(f *os.File, version int) error {
	return s.stateForm(version, s.number).write(f, s.state()...)
}

// step applies a turn's accepted deltas, and writes the update. It measures the
// merged delta if the step has settings of its own.
func (s *stripe) step(update *os.File, step bridge.Step, deltas files) error {
	turn, accepted := step.Turn, step.Accepted
	s.outer, s.squaredNorm = step.Outer, 0
	r, err := newReduction(s.training, accepted)
	if err != nil {
		return err
	}
	for i, file := range deltas {
		parts, err := s.deltaForm(turn, s.number).open(file)
		if err != nil {
			return fmt.Errorf("delta %s: %w", accepted[i].ID, err)
		}
		r.deltas = append(r.deltas, parts)
	}
	out, err := s.updateForm(turn, s.number).begin(update)
	if err != nil {
		return err
	}
	held := s.pieces[turn%s.fragments]
	piece := s.global.cut(held)
	if err := s.stepWeights(out[weightsPart], held.weights, r); err != nil {
		return err
	}
	if len(accepted) > 0 {
		if err := r.averageBuffers(piece.buffers); err != nil {
			return err
		}
		if err := readAt(r.deltas[r.busiest()][countersPart], piece.counters, 0); err != nil {
			return err
		}
	}
	return writeParts(out[buffersPart:], kernel.Bytes(piece.buffers), piece.counters, piece.digest())
}

// stepWeights takes each chunk from the deltas' files to the update's while it
// is in the cache, so the long vectors cross the memory bus once.
func (s *stripe) stepWeights(update io.WriterAt, held span, r *reduction) error {
	norms := make([]float64, held.len()/r.chunk()+1) // by chunk, so that their sum does not depend on the threads
	defer func() {
		for _, n := range norms {
			s.squaredNorm += n
		}
	}()
	return kernel.Spread(held.len(), r.chunk(), func() func(lo, hi int) error {
		in, out := r.reader(s.scheme.Delta, weightsPart), newCoder(s.scheme.Update)
		scratch := make([]float32, r.chunk())
		var chosen *stepper
		if s.outer != nil {
			chosen = newStepper(*s.outer, r)
		}
		return func(lo, hi int) error {
			cut := func(v []float32) []float32 { return v[held.lo+lo : held.lo+hi] }
			weights := cut(s.global.weights)

			// The step is added to whatever the update encodes.
			x := weights
			if out.Lossy {
				x = cut(s.residual)
			}
			if len(r.accepted) > 0 {
				rows, shares, err := in.weights(span{lo, hi})
				if err != nil {
					return err
				}
				if chosen != nil {
					norms[lo/r.chunk()] = chosen.step(x, cut(s.momentum), rows, shares)
				} else {
					kernel.OuterStep(x, cut(s.momentum), rows, shares, float32(s.training.OuterRate), float32(s.training.OuterMomentum))
				}
			} else if out.Lossy {
				x = scratch[:hi-lo]
				clear(x)
			}
			records, err := out.write(update, lo, x)
			if out.Lossy {
				addDecoded(weights, out.Codec, records, scratch)
			}
			return err
		}
	})
}

func addDecoded(dst []float32, c codec.Codec, records []byte, scratch []float32) {
	c.Decode(scratch[:len(dst)], records)
	kernel.Add(dst, scratch[:len(dst)])
}
