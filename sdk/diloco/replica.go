package diloco

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// A replica ties a trainer's local tensors to its copy of the global ones.
type replica struct {
	*layout
	local map[Kind][]Tensor // in the order of the layout's vectors

	global   values
	anchor   []float32 // the local weights, less the progress not yet sent
	residual residual

	scratch        []float32
	deltas, update coder
}

func newReplica(l *layout, m Model, dir string) *replica {
	e := l.whole()
	n := e.weights.len()
	return &replica{
		layout:   l,
		local:    map[Kind][]Tensor{Weight: m.of(Weight), Buffer: m.of(Buffer), Counter: m.of(Counter)},
		global:   values{make([]float32, n), make([]float32, e.buffers.len()), make([]byte, e.counters.len())},
		anchor:   make([]float32, n),
		residual: residual{dir: dir},
		scratch:  make([]float32, chunk),
		deltas:   newCoder(l.scheme.Delta),
		update:   newCoder(l.scheme.Update),
	}
}

// follow takes in what may change in the course of a run.
func (r *replica) follow(t bridge.Training) (err error) {
	if r.stripes = t.Stripes; t.Codec != r.scheme.Name {
		r.scheme, err = codec.Named(t.Codec)
		r.deltas, r.update = newCoder(r.scheme.Delta), newCoder(r.scheme.Update)
	}
	return err
}

// pair calls f with each run of local memory in an extent, and the run of v
// that stands for it. v holds just that extent.
func (r *replica) pair(e extent, v values, f func(local, other []byte)) {
	each := func(kind Kind, vec vector, s span, size int, other []byte) {
		for o := range vec.overlaps(s) {
			local := r.local[kind][o.tensor].bytes()[o.inTensor.lo*size : o.inTensor.hi*size]
			f(local, other[o.at*size:][:len(local)])
		}
	}
	each(Weight, r.weights, e.weights, 4, kernel.Bytes(v.weights))
	each(Buffer, r.buffers, e.buffers, 4, kernel.Bytes(v.buffers))
	each(Counter, r.counters, e.counters, 1, v.counters)
}

func toLocal(local, other []byte)   { copy(local, other) }
func fromLocal(local, other []byte) { copy(other, local) }

// unweighted returns e without its weights.
func (e extent) unweighted() extent { return extent{buffers: e.buffers, counters: e.counters} }

// rewind returns the model to the global values, and forgets its progress.
func (r *replica) rewind() {
	r.pair(r.whole(), r.global, toLocal)
	copy(r.anchor, r.global.weights)
	r.residual.discard()
}

// swap exchanges the local and the global values, so that the model can score
// the global ones without memory for another copy.
func (r *replica) swap() {
	spare := kernel.Bytes(r.scratch)
	r.pair(r.whole(), r.global, func(local, global []byte) {
		for len(local) > 0 {
			n := copy(spare, local)
			copy(local, global[:n])
			copy(global, spare[:n])
			local, global = local[n:], global[n:]
		}
	})
}

// loadStripes sets the global values from the aggregators' saves.
func (r *replica) loadStripes(version int, stripes files) error {
	if len(stripes) != r.stripes {
		return fmt.Errorf("the checkpoint has %d stripes, and the job %d", len(stripes), r.stripes)
	}
	for stripe, file := range stripes {
		var pieces [][][]byte
		for fragment := range r.fragments {
			pieces = append(pieces, r.global.cut(r.piece(fragment, stripe)).bytes())
		}
		if err := r.stripeForm(version, stripe).read(file, pieces...); err != nil {
			return fmt.Errorf("stripe %d of the checkpoint: %w", stripe, err)
		}
	}
	return nil
}

func (r *replica) writeStripe(file *os.File, version, stripe int) error {
	parts, err := r.stripeForm(version, stripe).begin(file)
	for fragment := 0; fragment < r.fragments && err == nil; fragment++ {
		err = writeParts(parts, r.global.cut(r.piece(fragment, stripe)).bytes()...)
	}
	return err
}

// writeDelta writes the progress on one piece, which then counts as sent.
func (r *replica) writeDelta(file *os.File, turn, stripe int) error {
	parts, err := r.deltaForm(turn, stripe).begin(file)
	if err != nil {
		return err
	}
	e := r.piece(turn, stripe)
	for s := range e.weights.chunks(chunk) {
		if err := r.writeProgress(parts[weightsPart], s.lo-e.weights.lo, s); err != nil {
			return err
		}
	}
	rest := values{buffers: make([]float32, e.buffers.len()), counters: make([]byte, e.counters.len())}
	r.pair(e.unweighted(), rest, fromLocal)
	return writeParts(parts[buffersPart:], rest.bytes()[buffersPart:]...)
}

// writeProgress encodes the progress on s, with what the codec has lost of it so far.
func (r *replica) writeProgress(w io.WriterAt, at int, s span) error {
	progress := r.takeProgress(s)
	if !r.deltas.Lossy {
		_, err := r.deltas.write(w, at, progress)
		return err
	}
	if r.scheme.Sparse {
		// What is not sent stays progress, and so stays in the local weights.
		// Otherwise the trainer would learn it again, and in the end send it twice.
		_, err := r.deltas.write(w, at, progress)
		for i, unsent := range progress {
			r.anchor[s.lo+i] -= unsent
		}
		return err
	}
	return r.residual.edit(s, func(x []float32) error {
		kernel.Add(x, progress)
		_, err := r.deltas.write(w, at, x)
		return err
	})
}

func (r *replica) takeProgress(s span) []float32 {
	progress := r.scratch[:s.len()]
	clear(progress) // for the padding
	for o := range r.weights.overlaps(s) {
		local := r.local[Weight][o.tensor].Values[o.inTensor.lo:o.inTensor.hi]
		anchor, progress := r.anchor[s.lo+o.at:][:len(local)], progress[o.at:][:len(local)]
		for i, w := range local {
			progress[i], anchor[i] = w-anchor[i], w
		}
	}
	return progress
}

// rebase moves the unsent progress on s on top of the global weights.
func (r *replica) rebase(s span) {
	for o := range r.weights.overlaps(s) {
		local := r.local[Weight][o.tensor].Values[o.inTensor.lo:o.inTensor.hi]
		anchor, global := r.anchor[s.lo+o.at:][:len(local)], r.global.weights[s.lo+o.at:][:len(local)]
		for i, g := range global {
			local[i], anchor[i] = g+(local[i]-anchor[i]), g
		}
	}
}

// applyUpdate applies one piece of an update. After an error the global values
// are not to be trusted.
func (r *replica) applyUpdate(file *os.File, turn, stripe int) error {
	parts, err := r.updateForm(turn, stripe).open(file)
	if err != nil {
		return err
	}
	e := r.piece(turn, stripe)
	for s := range e.weights.chunks(chunk) {
		global, x := r.global.weights[s.lo:s.hi], r.scratch[:s.len()]
		if err := r.update.read(parts[weightsPart], s.lo-e.weights.lo, x); err != nil {
			return err
		}
		if r.update.Lossy {
			kernel.Add(global, x)
		} else {
			copy(global, x)
		}
		r.rebase(s)
	}
	piece, digest := r.global.cut(e), make([]byte, parts[digestPart].Size())
	for i, dst := range [][]byte{kernel.Bytes(piece.buffers), piece.counters, digest} {
		if err := readAt(parts[buffersPart+i], dst, 0); err != nil {
			return err
		}
	}
	if !bytes.Equal(digest, piece.digest()) {
		return errors.New("the weights that it leads to differ from the aggregator's")
	}
	r.pair(e.unweighted(), piece, toLocal)
	return nil
}
