package safetensors

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"unicode/utf8"
)

// A Writer streams the data of a file whose header it has already written.
type Writer struct {
	w    io.Writer
	left int64
}

// NewWriter writes a header to w. The caller then writes the tensors' bytes
// in the order given, in pieces of any size, and calls Close.
//
// Equal arguments give equal bytes. The data starts at a multiple of 8, so
// every tensor is aligned if those with wider elements come first.
func NewWriter(w io.Writer, tensors []Info, metadata map[string]string) (*Writer, error) {
	header := append(make([]byte, 8, 256), '{')
	field := func(name string, value any) {
		if header[len(header)-1] != '{' {
			header = append(header, ',')
		}
		// Strings and integers always encode.
		k, _ := json.Marshal(name)
		v, _ := json.Marshal(value)
		header = fmt.Appendf(header, "%s:%s", k, v)
	}
	for k, v := range metadata {
		if !utf8.ValidString(k) || !utf8.ValidString(v) {
			return nil, fmt.Errorf("metadata %q is not UTF-8", k)
		}
	}
	if len(metadata) > 0 {
		field(metadataKey, metadata)
	}
	var size int64
	seen := make(map[string]bool, len(tensors))
	for _, t := range tensors {
		switch err := t.Validate(); {
		case err != nil:
			return nil, err
		case !utf8.ValidString(t.Name):
			return nil, fmt.Errorf("the name %q is not UTF-8", t.Name)
		case seen[t.Name]:
			return nil, fmt.Errorf("the name %q appears twice", t.Name)
		case t.Size() > math.MaxInt64-size:
			return nil, fmt.Errorf("tensor %q ends beyond the largest possible file", t.Name)
		}
		seen[t.Name] = true
		e := entry{t.DType, make(numbers, len(t.Shape)), numbers{size, size + t.Size()}}
		for i, d := range t.Shape {
			e.Shape[i] = int64(d)
		}
		field(t.Name, e)
		size += t.Size()
	}
	header = append(header, '}')
	for len(header)%8 != 0 {
		header = append(header, ' ')
	}
	length := len(header) - 8
	if length > maxHeader {
		return nil, fmt.Errorf("the header would take %d bytes; the limit is %d", length, maxHeader)
	}
	binary.LittleEndian.PutUint64(header, uint64(length))
	if _, err := w.Write(header); err != nil {
		return nil, err
	}
	return &Writer{w, size}, nil
}

// Write passes on tensor data. It refuses more than the header describes.
func (w *Writer) Write(p []byte) (int, error) {
	if extra := int64(len(p)) - w.left; extra > 0 {
		return 0, fmt.Errorf("%d bytes more than the SafeTensors header describes", extra)
	}
	n, err := w.w.Write(p)
	w.left -= int64(n)
	return n, err
}

// Close reports whether data is missing. It leaves the underlying writer open.
func (w *Writer) Close() error {
	if w.left > 0 {
		return fmt.Errorf("%d bytes fewer than the SafeTensors header describes", w.left)
	}
	return nil
}
