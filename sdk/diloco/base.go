package diloco

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	baseFormat   = "hypha.base/1"
	frozenFormat = "hypha.frozen/1"
)

// writeTensors writes tensors under their own names.
func writeTensors(w io.Writer, tensors []Tensor, metadata map[string]string) error {
	infos := make([]safetensors.Info, len(tensors))
	for i, t := range tensors {
		infos[i] = t.info()
	}
	data, err := safetensors.NewWriter(w, infos, metadata)
	if err != nil {
		return err
	}
	for _, t := range tensors {
		if _, err := data.Write(t.bytes()); err != nil {
			return err
		}
	}
	return data.Close()
}

func writeBase(w io.Writer, m Model) error {
	buffers := []string{}
	for _, t := range m.of(Buffer) {
		buffers = append(buffers, t.Name)
	}
	names, _ := json.Marshal(buffers) // strings always encode
	return writeTensors(w, m.of(Weight, Buffer, Counter), map[string]string{"format": baseFormat, "buffers": string(names)})
}

// A base is a job's first weights, and the only file that names its tensors.
type base struct {
	file    *safetensors.File
	tensors map[Kind][]safetensors.Info // sorted by name
}

// writeLayout writes the header of the base that is in file.
func writeLayout(w io.Writer, file *os.File) error {
	var length [8]byte
	err := readAt(file, length[:], 0)
	if err == nil {
		_, err = io.Copy(w, io.NewSectionReader(file, 0, 8+int64(binary.LittleEndian.Uint64(length[:]))))
	}
	return err
}

// openBase opens a base of that size, of which f may hold only the layout.
func openBase(f *os.File, size int64) (*base, error) {
	file, err := safetensors.NewReader(f, size)
	if err == nil {
		err = checkFormat(file, baseFormat)
	}
	if err != nil {
		return nil, fmt.Errorf("the job's first weights: %w", err)
	}
	var buffers []string
	if err := json.Unmarshal([]byte(file.Metadata()["buffers"]), &buffers); err != nil {
		return nil, fmt.Errorf("the job's first weights lack a list of buffers: %w", err)
	}
	slices.Sort(buffers)
	tensors := file.Tensors()
	slices.SortFunc(tensors, func(a, b safetensors.Info) int { return cmp.Compare(a.Name, b.Name) })
	b := &base{file, make(map[Kind][]safetensors.Info)}
	for _, t := range tensors {
		kind := Weight
		switch _, buffer := slices.BinarySearch(buffers, t.Name); {
		case t.DType == safetensors.Bool || t.DType[0] == 'I' || t.DType[0] == 'U':
			kind = Counter
		case t.DType != safetensors.F32:
			return nil, fmt.Errorf("in the job's first weights, tensor %q is %s; a trainer must send it as F32", t.Name, t.DType)
		case buffer:
			kind = Buffer
		}
		b.tensors[kind] = append(b.tensors[kind], t)
	}
	return b, nil
}

// read fills v with an extent of the base.
func (b *base) read(l *layout, e extent, v values) error {
	err := cmp.Or(
		b.readSpan(l.weights, e.weights, 4, kernel.Bytes(v.weights)),
		b.readSpan(l.buffers, e.buffers, 4, kernel.Bytes(v.buffers)),
		b.readSpan(l.counters, e.counters, 1, v.counters))
	if err == nil {
		// Every delta from such weights would be refused, for no clear reason.
		_, weights := squaredNorm(l.weights, e.weights.lo, v.weights)
		_, buffers := squaredNorm(l.buffers, e.buffers.lo, v.buffers)
		err = cmp.Or(weights, buffers)
	}
	if err != nil {
		return fmt.Errorf("the job's first weights: %w", err)
	}
	return nil
}

func (b *base) readSpan(v vector, s span, elementSize int, dst []byte) error {
	clear(dst[min(max(v.len()-s.lo, 0)*elementSize, len(dst)):]) // the padding
	for o := range v.overlaps(s) {
		_, r, err := b.file.Tensor(v.tensors[o.tensor].Name)
		if err != nil {
			return err
		}
		if err := readAt(r, dst[o.at*elementSize:][:o.inTensor.len()*elementSize], o.inTensor.lo*elementSize); err != nil {
			return err
		}
	}
	return nil
}

// adopt checks the model against the job's, and takes the job's frozen
// tensors. frozen is nil if there are none.
func (b *base) adopt(m Model, frozen *os.File) error {
	if frozen == nil {
		return m.matches(b.tensors)
	}
	file, err := openFormat(frozen, frozenFormat)
	if err != nil {
		return fmt.Errorf("the job's frozen tensors: %w", err)
	}
	b.tensors[Frozen] = file.Tensors()
	if err := m.matches(b.tensors); err != nil {
		return err
	}
	for _, t := range m.of(Frozen) {
		_, r, err := file.Tensor(t.Name)
		if err != nil {
			return err
		}
		if err := readAt(r, t.bytes(), 0); err != nil {
			return err
		}
	}
	return nil
}
