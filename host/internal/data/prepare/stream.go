package prepare

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/klauspost/compress/gzip"

	"github.com/hypha-host/hypha/host/internal/textfile"
)

// eachFile reads the files in turn, and names the one that fails.
func eachFile(files []file, read func(file) error) error {
	for _, f := range files {
		err := read(f)
		var named *os.PathError
		switch {
		case err == nil:
		case errors.As(err, &named):
			return err
		case errors.Is(err, textfile.ErrNotUTF8):
			return fmt.Errorf("%s: %w, or name its encoding with --encoding", f.path, err)
		default:
			return fmt.Errorf("%s: %w", f.path, err)
		}
	}
	return nil
}

// unzipped returns what r holds, whether or not it is gzipped.
func unzipped(r io.Reader) (io.Reader, error) {
	src := bufio.NewReader(r)
	if magic, _ := src.Peek(2); string(magic) == "\x1f\x8b" {
		return gzip.NewReader(src)
	}
	return src, nil
}

// A meter is an open file whose reads count as progress, and fail once the
// preparation is cancelled.
type meter struct {
	p    *preparation
	file *os.File
}

func (m meter) Read(b []byte) (int, error) {
	n, err := m.file.Read(b)
	return n, cmp.Or(m.p.advance(int64(n)), err)
}

func (m meter) ReadAt(b []byte, offset int64) (int, error) {
	n, err := m.file.ReadAt(b, offset)
	return n, cmp.Or(m.p.advance(int64(n)), err)
}

// stream lends the contents of f to read.
func (p *preparation) stream(f file, read func(io.Reader) error) error {
	src, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer src.Close()
	r, err := unzipped(meter{p, src})
	if err != nil {
		return err
	}
	return read(r)
}

// streamText lends the clean text of f to read.
func (p *preparation) streamText(f file, read func(io.Reader) error) error {
	opts := textfile.Options{OnLegacy: func(line int) {
		p.notef("%s: line %d is not UTF-8, so the file is read as windows-1252; --encoding names another", f.path, line)
	}}
	if p.Encoding != "" {
		opts.Encoding, _ = textfile.Lookup(p.Encoding) // Validate has tried it
		opts.OnLegacy = nil
	}
	return p.stream(f, func(r io.Reader) error { return read(textfile.NewReader(r, opts)) })
}
