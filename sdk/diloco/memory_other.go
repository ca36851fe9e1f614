//go:build !unix

package diloco

import (
	"io"
	"os"
)

// Where memory cannot be mapped, as in WebAssembly, the heap stands in.

func mapFile(f *os.File) ([]byte, error) { return io.ReadAll(f) }
func mapZeros(size int) ([]byte, error)  { return make([]byte, size), nil }
func unmap([]byte)                       {}
