package sandbox

import (
	"context"
	"fmt"
	"syscall"

	"github.com/tetratelabs/wazero/experimental"
)

// A reservation is the address space for one instance's memory. On Go's heap
// that memory would be copied each time it grew, and would linger after the
// instance was discarded. Pages that are never touched cost nothing.
type reservation []byte

// reserve returns a context in which a module is instantiated into a new
// reservation, and the function that frees it once the instance is closed.
func (m *Module) reserve(ctx context.Context) (context.Context, func(), error) {
	size := int(m.pages()) * pageSize
	space, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_ANON|syscall.MAP_PRIVATE|syscall.MAP_NORESERVE)
	if err != nil {
		return nil, nil, fmt.Errorf("reserving its memory: %w", err)
	}
	free := func() { _ = syscall.Munmap(space) } // it fails only for what is not mapped
	return experimental.WithMemoryAllocator(ctx, reservation(space)), free, nil
}

func (r reservation) Allocate(_, _ uint64) experimental.LinearMemory { return r }

func (r reservation) Reallocate(size uint64) []byte {
	if size > uint64(len(r)) {
		return nil
	}
	return r[:size]
}

// Free is left to the owner, because wazero does not call it on every path.
func (reservation) Free() {}
