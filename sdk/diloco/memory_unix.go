//go:build unix

package diloco

import (
	"fmt"
	"os"
	"syscall"
)

// mapFile returns the content of a file that is not empty, to be read only.
func mapFile(f *os.File) ([]byte, error) {
	stat, err := f.Stat()
	if err != nil {
		return nil, err
	}
	return syscall.Mmap(int(f.Fd()), 0, int(stat.Size()), syscall.PROT_READ, syscall.MAP_SHARED)
}

// mapZeros returns memory that the garbage collector does not count. It lets
// garbage grow as large as what it counts, which would double an aggregator.
func mapZeros(size int) ([]byte, error) {
	memory, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_PRIVATE|syscall.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("reserving %d bytes: %w", size, err)
	}
	return memory, nil
}

// unmap frees what mapFile or mapZeros returned, for which it cannot fail.
func unmap(memory []byte) { _ = syscall.Munmap(memory) }
