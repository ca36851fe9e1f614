package diloco

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/hypha-host/hypha/sdk/bridge"
)

const gamma = 0x9E3779B97F4A7C15

// mix is one step of SplitMix64. It is a bijection.
func mix(z uint64) uint64 {
	z += gamma
	z = (z ^ z>>30) * 0xBF58476D1CE4E5B9
	z = (z ^ z>>27) * 0x94D049BB133111EB
	return z ^ z>>31
}

// shuffle returns the order of a slice's rows in an epoch. It sorts keys
// instead of swapping rows because NumPy can do that without a loop.
func shuffle(seed uint64, epoch, slice, rows int) []int {
	state := mix(mix(mix(seed)+uint64(epoch)) + uint64(slice))
	keys, order := make([]uint64, rows), make([]int, rows)
	for i := range order {
		keys[i], order[i] = mix(state+uint64(i)*gamma), i
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(keys[a], keys[b]) })
	return order
}

// A slice is a file of rows, mapped into memory.
type slice struct {
	digest  string
	memory  []byte
	rows    int
	tensors map[string][]byte
}

func mapSlice(f *os.File, data bridge.Data) (*slice, error) {
	file, err := openTensors(f)
	if err != nil {
		return nil, err
	}
	s := &slice{tensors: make(map[string][]byte)}
	if s.memory, err = mapFile(f); err != nil {
		return nil, err
	}
	for i, want := range data.Tensors {
		t, r, err := file.Tensor(want.Name)
		if i == 0 && len(t.Shape) > 0 {
			s.rows = t.Shape[0]
		}
		if shape := append([]int{s.rows}, want.Shape...); err == nil && (string(t.DType) != want.DType || !slices.Equal(t.Shape, shape)) {
			err = fmt.Errorf("tensor %q is %s %v, not %s %v", t.Name, t.DType, t.Shape, want.DType, shape)
		}
		if err != nil {
			unmap(s.memory)
			return nil, err
		}
		s.tensors[t.Name] = s.memory[offsetInFile(r):][:r.Size()]
	}
	return s, nil
}

func offsetInFile(r io.ReaderAt) int64 {
	section, ok := r.(*io.SectionReader)
	if !ok {
		return 0
	}
	outer, offset, _ := section.Outer()
	return offset + offsetInFile(outer)
}

// A batcher copies rows from fetched slices into batches. It maps one slice at
// a time.
type batcher struct {
	from     *fetcher
	training bridge.Training
	batch    Batch

	slice    *slice
	order    []int  // of its rows, or nil
	orderFor [2]int // the epoch and the slice's number
}

func (b *batcher) close() {
	if b.slice != nil {
		unmap(b.slice.memory)
	}
	b.slice, b.order = nil, nil
}

func (b *batcher) open(blob bridge.Blob) error {
	if b.slice != nil && b.slice.digest == blob.Digest {
		return nil
	}
	opened, err := b.from.open(blob)
	if err != nil {
		return err
	}
	defer opened.close()
	b.close()
	if b.slice, err = mapSlice(opened[0], b.training.Data); err != nil {
		return fmt.Errorf("the slice with the digest %.12s: %w", blob.Digest, err)
	}
	b.slice.digest = blob.Digest
	return nil
}

func (b *batcher) empty() {
	if b.batch.Tensors == nil {
		b.batch.Tensors = make(map[string][]byte)
	}
	b.batch.Rows = 0
	for name, data := range b.batch.Tensors {
		b.batch.Tensors[name] = data[:0]
	}
}

func (b *batcher) add(rows ...int) {
	for name, data := range b.slice.tensors {
		dst := b.batch.Tensors[name]
		for _, row := range rows {
			size := len(data) / b.slice.rows
			dst = append(dst, data[row*size:][:size]...)
		}
		b.batch.Tensors[name] = dst
	}
	b.batch.Rows += len(rows)
}

// take returns n rows of ranges, after the first skip. It returns errNotYet if
// their slices are not all here.
func (b *batcher) take(ranges []bridge.Range, skip, n int64) (Batch, error) {
	b.empty()
	for _, r := range ranges {
		if skip >= r.End-r.Start {
			skip -= r.End - r.Start
			continue
		}
		if err := b.open(r.Blob); err != nil {
			return Batch{}, err
		}
		if r.Start < 0 || r.End > int64(b.slice.rows) {
			return Batch{}, fmt.Errorf("slice %d has %d rows, but the job expects rows %d to %d of it", r.Slice, b.slice.rows, r.Start, r.End)
		}
		if key := [2]int{r.Epoch, r.Slice}; b.order == nil || b.orderFor != key {
			b.order, b.orderFor = shuffle(b.training.Seed, r.Epoch, r.Slice, b.slice.rows), key
		}
		start := r.Start + skip
		end := min(r.End, start+n)
		b.add(b.order[start:end]...)
		if skip, n = 0, n-(end-start); n == 0 {
			return b.batch, nil
		}
	}
	return Batch{}, errNotYet // a newer order will list more
}

// scan yields every row of the slices, as stored.
func (b *batcher) scan(blobs []bridge.Blob, yield func(Batch) bool) error {
	b.empty()
	for _, blob := range blobs {
		if err := b.open(blob); err != nil {
			return err
		}
		for row := range b.slice.rows {
			if b.add(row); int64(b.batch.Rows) == b.training.BatchSize {
				if !yield(b.batch) {
					return nil
				}
				b.empty()
			}
		}
	}
	if b.batch.Rows > 0 {
		yield(b.batch)
	}
	return nil
}
