package launcher

import (
	"os"
	"strconv"
)

// ticksPerSecond is USER_HZ, which is fixed in Linux's interface.
const ticksPerSecond = 100

// CPUSeconds returns the processor time of this process and all that it has
// started. That of a process which has ended passes to its parent.
func CPUSeconds() (seconds float64) {
	for _, pid := range append(descendants(os.Getpid()), os.Getpid()) {
		const utime, cstime = 11, 14
		if fields := stat(pid); len(fields) > cstime {
			for _, field := range fields[utime : cstime+1] {
				ticks, _ := strconv.ParseFloat(field, 64)
				seconds += ticks / ticksPerSecond
			}
		}
	}
	return seconds
}
