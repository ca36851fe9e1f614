package launcher

import (
	"math"
	"os"
	"path/filepath"
)

// Allowance returns the cores and the bytes of memory that this process's
// cgroups leave it, as in a container or a Slurm job. Without a limit they are
// the largest of their types.
func Allowance() (cpu float64, memory int64) {
	c, err := ownCgroups()
	if err != nil {
		return math.MaxFloat64, math.MaxInt64
	}
	return c.allowance()
}

// allowance reads the files of both versions. Where there is no limit they hold
// "max", -1, or a number beyond any machine.
func (c *cgroups) allowance() (cpu float64, memory int64) {
	cpu, memory = math.MaxFloat64, math.MaxInt64
	for _, n := range readUpwards(c.CPU, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") {
		if len(n) == 2 && n[0] > 0 && n[1] > 0 {
			cpu = min(cpu, float64(n[0])/float64(n[1]))
		}
	}
	for _, limits := range readUpwards(c.Memory, "memory.max", "memory.high", "memory.limit_in_bytes") {
		for _, n := range limits {
			memory = min(memory, int64(n))
		}
	}
	return cpu, memory
}

// readUpwards returns the numbers in the files of a group, and of each above it.
func readUpwards(dir string, files ...string) (groups [][]int) {
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "cgroup.procs")); err != nil {
			break
		}
		var found []int
		for _, file := range files {
			found = append(found, readNumbers(filepath.Join(dir, file))...)
		}
		groups = append(groups, found)
	}
	return groups
}
