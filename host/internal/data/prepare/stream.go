package prepare

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
)

// eachFile reads the files in turn, and names the one that fails.
func eachFile(files []file, read func(file) error) error {
	for _, f := range files {
		if err := read(f); err != nil {
			return f.wrap(err)
		}
	}
	return nil
}

// A fileError names its file already.
type fileError struct{ error }

func (e fileError) Unwrap() error { return e.error }

func (f file) wrap(err error) error {
	var named *os.PathError
	switch {
	case err == nil, errors.As(err, &named), errors.As(err, new(fileError)):
		return err
	case errors.Is(err, textfile.ErrNotUTF8):
		err = fmt.Errorf("%w, or name its encoding with --encoding", err)
	case errors.Is(err, io.ErrUnexpectedEOF):
		err = errCutShort
	}
	return fileError{fmt.Errorf("%s: %w", f.where, err)}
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

// stream lends the contents of f to read, decompressed.
func (p *preparation) stream(f file, read func(io.Reader) error) error {
	src, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer src.Close()
	return f.decompress(meter{p, src}, func(plain io.Reader) error {
		r := bufio.NewReader(plain)
		head, err := r.Peek(textfile.HeadSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return f.wrap(err)
		}
		if err := p.checkHead(f, head); err != nil {
			return f.wrap(err)
		}
		return read(r)
	})
}

// seekable lends f to a reader that jumps about in it. A compressed file is
// first expanded into the stage.
func (p *preparation) seekable(f file, read func(r io.ReaderAt, size int64) error) error {
	src, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer src.Close()
	head := make([]byte, textfile.HeadSize)
	n, _ := src.ReadAt(head, 0) // the reader meets any failure again
	if compressionOf(head[:n]) == nil {
		if err := p.checkHead(f, head[:n]); err != nil {
			return err
		}
		return read(meter{p, src}, f.size)
	}
	plain, err := p.stage.scratch()
	if err != nil {
		return err
	}
	defer plain.Close()
	return p.stream(f, func(r io.Reader) error {
		size, err := io.Copy(plain, bounded(r, f.size))
		if err != nil {
			return err
		}
		return read(plain, size)
	})
}

// streamText lends the clean text of f to read.
func (p *preparation) streamText(f file, read func(io.Reader) error) error {
	opts := textfile.Options{OnLegacy: func(line int) {
		p.notef("%s: line %d is not UTF-8, so the file is read as windows-1252; --encoding names another", f.where, line)
	}}
	if p.Encoding != "" {
		opts.Encoding, _ = textfile.Lookup(p.Encoding) // Validate has tried it
		opts.OnLegacy = nil
	}
	return p.stream(f, func(r io.Reader) error { return read(textfile.NewReader(r, opts)) })
}

// head returns the start of f, decompressed, or as much as can be read. Its
// reader will meet any failure again, and explain it.
func (f file) head(size int64) (head []byte) {
	src, err := os.Open(f.path)
	if err != nil {
		return nil
	}
	defer src.Close()
	_ = f.decompress(src, func(r io.Reader) error {
		head, err = io.ReadAll(io.LimitReader(r, size))
		return err
	})
	return head
}
