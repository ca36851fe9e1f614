package diloco

import (
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"

	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// maxHeader keeps a peer's file from costing more memory than its form needs.
const maxHeader = 4096

// A form is the header that a file must have. Writer and reader each derive it
// from the layout, so a reader believes nothing that a file says.
type form struct {
	metadata map[string]string
	tensors  []safetensors.Info
}

// The places of the tensors in the forms of deltas, updates and stripes.
const (
	weightsPart = iota
	buffersPart
	countersPart
	digestPart
)

func floatTensor(name string, n int) safetensors.Info {
	return safetensors.Info{Name: name, DType: safetensors.F32, Shape: []int{n}}
}

func byteTensor(name string, shape ...int) safetensors.Info {
	return safetensors.Info{Name: name, DType: safetensors.U8, Shape: shape}
}

func (l *layout) turnForm(format string, c codec.Codec, turn, stripe int) form {
	e := l.piece(turn, stripe)
	return form{
		map[string]string{"format": format, "codec": l.scheme.Name, "turn": strconv.Itoa(turn), "stripe": strconv.Itoa(stripe)},
		[]safetensors.Info{
			byteTensor("weights", e.weights.len()/kernel.Block, c.Width),
			floatTensor("buffers", e.buffers.len()),
			byteTensor("counters", e.counters.len()),
		},
	}
}

func (l *layout) deltaForm(turn, stripe int) form {
	return l.turnForm("hypha.delta/1", l.scheme.Delta, turn, stripe)
}

func (l *layout) updateForm(turn, stripe int) form {
	f := l.turnForm("hypha.update/1", l.scheme.Update, turn, stripe)
	f.tensors = append(f.tensors, byteTensor("digest", 32))
	return f
}

func savedForm(format string, version, stripe int, tensors ...safetensors.Info) form {
	return form{map[string]string{"format": format, "version": strconv.Itoa(version), "stripe": strconv.Itoa(stripe)}, tensors}
}

func (l *layout) stripeForm(version, stripe int) form {
	_, e := l.packed(stripe)
	return savedForm("hypha.stripe/1", version, stripe,
		floatTensor("weights", e.weights.len()), floatTensor("buffers", e.buffers.len()), byteTensor("counters", e.counters.len()))
}

func (l *layout) stateForm(version, stripe int) form {
	_, e := l.packed(stripe)
	return savedForm("hypha.state/1", version, stripe,
		floatTensor("momentum", e.weights.len()), floatTensor("residual", l.residualLen(e.weights.len())))
}

// residualLen returns the length of the residual of n weights.
func (l *layout) residualLen(n int) int {
	if l.scheme.Delta.Lossy {
		return n
	}
	return 0
}

// begin writes the header, and returns a writer for each tensor.
func (f form) begin(file *os.File) ([]*io.OffsetWriter, error) {
	if _, err := safetensors.NewWriter(file, f.tensors, f.metadata); err != nil {
		return nil, err
	}
	at, err := file.Seek(0, io.SeekCurrent)
	parts := make([]*io.OffsetWriter, len(f.tensors))
	for i, t := range f.tensors {
		parts[i] = io.NewOffsetWriter(file, at)
		at += t.Size()
	}
	return parts, err
}

// write writes a whole file, given the bytes of each tensor.
func (f form) write(file *os.File, data ...[]byte) error {
	parts, err := f.begin(file)
	if err != nil {
		return err
	}
	return writeParts(parts, data...)
}

func writeParts(parts []*io.OffsetWriter, data ...[]byte) error {
	for i, part := range parts {
		if _, err := part.Write(data[i]); err != nil {
			return err
		}
	}
	return nil
}

// open checks that a file has the form, and returns a reader for each tensor.
func (f form) open(file *os.File) ([]*io.SectionReader, error) {
	var length [8]byte
	if readAt(file, length[:], 0) == nil && binary.LittleEndian.Uint64(length[:]) > maxHeader {
		return nil, fmt.Errorf("it does not start with a SafeTensors header of at most %d bytes", maxHeader)
	}
	got, err := openFormat(file, f.metadata["format"])
	if err != nil {
		return nil, err
	}
	metadata := got.Metadata()
	for _, key := range slices.Sorted(maps.Keys(f.metadata)) {
		if metadata[key] != f.metadata[key] {
			return nil, fmt.Errorf("its %s is %.40q, not %q", key, metadata[key], f.metadata[key])
		}
	}
	parts := make([]*io.SectionReader, len(f.tensors))
	for i, want := range f.tensors {
		var t safetensors.Info
		if t, parts[i], err = got.Tensor(want.Name); err != nil {
			return nil, err
		}
		if t.DType != want.DType || !slices.Equal(t.Shape, want.Shape) {
			return nil, fmt.Errorf("tensor %q is %s %v, not %s %v", t.Name, t.DType, t.Shape, want.DType, want.Shape)
		}
	}
	for _, t := range got.Tensors() {
		if !slices.ContainsFunc(f.tensors, func(want safetensors.Info) bool { return want.Name == t.Name }) {
			return nil, fmt.Errorf("tensor %.100q does not belong in it", t.Name)
		}
	}
	return parts, nil
}

// read fills targets from a file of this form. Each target takes the next
// bytes of every tensor.
func (f form) read(file *os.File, targets ...[][]byte) error {
	parts, err := f.open(file)
	if err != nil {
		return err
	}
	for _, target := range targets {
		for i, part := range parts {
			if _, err := io.ReadFull(part, target[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

func openTensors(f *os.File) (*safetensors.File, error) {
	stat, err := f.Stat()
	if err != nil {
		return nil, err
	}
	return safetensors.NewReader(f, stat.Size())
}

func openFormat(f *os.File, format string) (*safetensors.File, error) {
	file, err := openTensors(f)
	if err != nil {
		return nil, err
	}
	return file, checkFormat(file, format)
}

func checkFormat(file *safetensors.File, format string) error {
	if got := file.Metadata()["format"]; got != format {
		return fmt.Errorf("its format is %.40q, and this version of Hypha reads %q", got, format)
	}
	return nil
}

func readAt(r io.ReaderAt, dst []byte, offset int) error {
	if n, err := r.ReadAt(dst, int64(offset)); n < len(dst) {
		return err
	}
	return nil
}

// A coder moves at most a chunk of values at a time between memory and a
// tensor of encoded blocks. Positions count values.
type coder struct {
	codec.Codec
	records []byte
}

func newCoder(c codec.Codec) coder { return coder{c, make([]byte, c.Size(chunk))} }

func (c coder) read(r io.ReaderAt, at int, x []float32) error {
	if !c.Lossy {
		return readAt(r, kernel.Bytes(x), 4*at)
	}
	records := c.records[:c.Size(len(x))]
	if err := readAt(r, records, c.Size(at)); err != nil {
		return err
	}
	c.Decode(x, records)
	return nil
}

// write encodes x, in which a lossy codec leaves the residual. The records
// that it returns are valid until the coder's next use.
func (c coder) write(w io.WriterAt, at int, x []float32) ([]byte, error) {
	records := kernel.Bytes(x)
	if c.Lossy {
		records = c.records[:c.Size(len(x))]
		c.Encode(records, x)
	}
	_, err := w.WriteAt(records, int64(c.Size(at)))
	return records, err
}
