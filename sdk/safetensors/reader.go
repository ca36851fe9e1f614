package safetensors

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"unicode/utf8"
)

// A File is a SafeTensors file whose header has been checked. It is safe for
// concurrent use.
type File struct {
	data     *io.SectionReader
	closer   io.Closer
	tensors  []placed
	index    map[string]int
	metadata map[string]string
}

// Open opens the file at path and checks its header. Errors name the path.
func Open(path string) (*File, error) {
	src, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	stat, err := src.Stat()
	if err != nil {
		src.Close()
		return nil, err
	}
	f, err := NewReader(src, stat.Size())
	if err != nil {
		src.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	f.closer = src
	return f, nil
}

// NewReader checks the header of the file of size bytes in r. Every tensor
// that it accepts lies within size, so a caller that allocates by a tensor's
// Size allocates no more than the file really holds.
func NewReader(r io.ReaderAt, size int64) (*File, error) {
	header, err := readHeader(io.NewSectionReader(r, 0, size))
	if err != nil {
		return nil, err
	}
	tensors, metadata, err := decodeHeader(header)
	if err != nil {
		return nil, fmt.Errorf("bad SafeTensors header: %w", err)
	}
	start := 8 + header.Size()
	if err := checkLayout(tensors, size-start); err != nil {
		return nil, err
	}
	index := make(map[string]int, len(tensors))
	for i, t := range tensors {
		index[t.Name] = i
	}
	return &File{data: io.NewSectionReader(r, start, size-start), tensors: tensors, index: index, metadata: metadata}, nil
}

func readHeader(r *io.SectionReader) (*bytes.Reader, error) {
	if r.Size() < 8 {
		return nil, fmt.Errorf("not a SafeTensors file: it has only %d bytes", r.Size())
	}
	var start [9]byte
	n, err := io.ReadFull(r, start[:min(r.Size(), 9)])
	if err != nil {
		return nil, err
	}
	length := binary.LittleEndian.Uint64(start[:])
	switch {
	case string(start[:8]) == "version ":
		return nil, errors.New("not a SafeTensors file: it is a Git LFS pointer; run git lfs pull in its repository")
	case string(start[:8]) == "/annex/o":
		return nil, errors.New("not a SafeTensors file: it is a git-annex pointer; run git annex get")
	case length > maxHeader && start[0] == '<' && utf8.Valid(start[:]):
		return nil, errors.New("not a SafeTensors file: it is a web page, saved in place of the file; download it by its raw or direct link")
	case length > maxHeader:
		return nil, fmt.Errorf("not a SafeTensors file: it starts with %q, which is no header length of at most %d bytes", start[:8], maxHeader)
	case int64(length) > r.Size()-8:
		return nil, fmt.Errorf("the file is cut short: it has %d bytes, and its header alone claims %d", r.Size(), length)
	case n < 9 || start[8] != '{':
		return nil, errors.New("not a SafeTensors file: its header does not start with {")
	}
	header := make([]byte, length)
	if _, err := io.ReadFull(io.NewSectionReader(r, 8, int64(length)), header); err != nil {
		return nil, err
	}
	if !utf8.Valid(header) {
		return nil, errors.New("bad SafeTensors header: it is not UTF-8")
	}
	return bytes.NewReader(header), nil
}

// Tensors describes the tensors in the order of their data.
func (f *File) Tensors() []Info {
	infos := make([]Info, len(f.tensors))
	for i, t := range f.tensors {
		infos[i] = Info{t.Name, t.DType, slices.Clone(t.Shape)}
	}
	return infos
}

// Tensor describes the named tensor and returns a new reader of its bytes.
func (f *File) Tensor(name string) (Info, *io.SectionReader, error) {
	i, ok := f.index[name]
	if !ok {
		return Info{}, nil, fmt.Errorf("there is no tensor %q", name)
	}
	t := f.tensors[i]
	return Info{t.Name, t.DType, slices.Clone(t.Shape)}, io.NewSectionReader(f.data, t.start, t.end-t.start), nil
}

// Metadata returns a copy of the header's free-form strings, or nil.
func (f *File) Metadata() map[string]string { return maps.Clone(f.metadata) }

// Close closes a file that Open opened. It does nothing after NewReader.
func (f *File) Close() error {
	if f.closer == nil {
		return nil
	}
	return f.closer.Close()
}
