package worker

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
)

const (
	// leastDisk is what any task needs for its folder, its log and a small result.
	leastDisk = 16 << 20
	// A scheduler that still waits asks again well within askerMemory.
	askerMemory = 30 * time.Second
)

// diskRefusal completes "the worker ...", or is empty if it has the disk for p.
func (w *Worker) diskRefusal(p auction.Part) string {
	var disk syscall.Statfs_t
	files := max(p.Disk, 0)
	switch err := errors.Join(unix.Access(w.Dir, unix.W_OK), syscall.Statfs(w.Dir, &disk)); {
	case w.Grants.Disk > 0 && files > w.Grants.Disk:
		return fmt.Sprintf("has a task_disk below the %s of the job's files", humanize.Bytes(uint64(files)))
	case errors.Is(err, fs.ErrNotExist): // a task makes it again
	case err != nil:
		return "has a state folder that it cannot write to"
	case disk.Blocks > 0 && int64(disk.Bavail)*int64(disk.Bsize)-leastDisk < files: //nolint:unconvert // not on macOS
		return "has too little free disk"
	}
	return ""
}

// announceRoom tells the schedulers that have asked of late that a lease has
// gone, so that their waiting jobs need not poll. The caller holds w.mu.
func (w *Worker) announceRoom() {
	for scheduler, asked := range w.askers {
		if time.Since(asked) > askerMemory {
			delete(w.askers, scheduler)
		} else if w.closed() == "" {
			control.Freed.Notify(w.Calls, control.PeerID(scheduler), control.None{})
		}
	}
}
