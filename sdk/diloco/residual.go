package diloco

import (
	"errors"
	"io"
	"os"

	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// A residual is what a trainer's codec has lost so far. It is as large as the
// weights and is needed only once a round, so it waits in a file.
type residual struct {
	dir     string
	file    *os.File // nil while every value is zero
	scratch [chunk]float32
}

// edit lets change alter a span of at most a chunk.
func (r *residual) edit(s span, change func([]float32) error) (err error) {
	if r.file == nil {
		if r.file, err = os.CreateTemp(r.dir, "residual-"); err != nil {
			return err
		}
	}
	x, offset := r.scratch[:s.len()], 4*int64(s.lo)
	n, err := r.file.ReadAt(kernel.Bytes(x), offset)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	clear(kernel.Bytes(x)[n:]) // never written
	if err := change(x); err != nil {
		return err
	}
	_, err = r.file.WriteAt(kernel.Bytes(x), offset)
	return err
}

// discard returns every value to zero, and so frees the file.
func (r *residual) discard() {
	if r.file != nil {
		r.file.Close()
		os.Remove(r.file.Name())
		r.file = nil
	}
}
