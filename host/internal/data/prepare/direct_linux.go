package prepare

import (
	"os"

	"golang.org/x/sys/unix"
)

// directBlock is what disks take at once, and directFrom the size from which Go
// aligns a buffer to it.
const directBlock, directFrom = 4096, 64 << 10

// writeDirect writes the start of a new file past the page cache, which would
// only cost a copy: the file is synced at once. It returns how much it wrote. Not
// every file system allows this, and an ordinary write of the rest meets any real
// failure again.
func writeDirect(f *os.File, data []byte) int {
	if len(data) < directFrom {
		return 0
	}
	if _, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, unix.O_DIRECT); err != nil {
		return 0
	}
	n, _ := f.Write(data[:len(data)&^(directBlock-1)])
	_, _ = unix.FcntlInt(f.Fd(), unix.F_SETFL, 0) // or the next write fails, and says so
	return n
}
