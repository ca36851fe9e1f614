package launcher

import (
	"os"

	"github.com/shirou/gopsutil/v4/process"
)

// CPUSeconds returns the processor time of this process and all that it has
// started. It falls when one of those ends.
func CPUSeconds() (seconds float64) {
	for _, pid := range append(descendants(os.Getpid()), os.Getpid()) {
		if times, err := (&process.Process{Pid: int32(pid)}).Times(); err == nil {
			seconds += times.User + times.System
		}
	}
	return seconds
}
