package launcher

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	cpuPeriod    = 100_000 // microseconds
	maxProcesses = 8192    // threads included; it stops a fork bomb
)

// cgroups is where a host may make groups: below its own, so that the limits
// on the host bind its tasks too.
type cgroups struct {
	Version           int
	Memory, CPU, Pids string // the parent folder for each controller; Pids may be empty
}

func ownCgroups() (*cgroups, error) {
	membership, err := os.ReadFile("/proc/self/cgroup")
	if err != nil {
		return nil, err
	}
	mounts, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return nil, err
	}
	return locateCgroups(string(membership), string(mounts))
}

// findCgroups runs once, since under version 2 it moves the process.
var findCgroups = sync.OnceValues(func() (*cgroups, error) {
	c, err := ownCgroups()
	if err != nil {
		return nil, err
	}
	if c.Version == 2 {
		if err := delegate(c.Memory); err != nil {
			return nil, err
		}
	}
	trial := c.group(newGroupName())
	defer trial.remove()
	if err := trial.create(1, 1<<30); err != nil {
		return nil, err
	}
	return c, nil
})

// locateCgroups reads /proc/self/cgroup and /proc/self/mountinfo.
func locateCgroups(membership, mounts string) (*cgroups, error) {
	own := map[string]string{} // by controller; "" is version 2
	for line := range strings.Lines(membership) {
		if parts := strings.SplitN(strings.TrimSpace(line), ":", 3); len(parts) == 3 {
			for controller := range strings.SplitSeq(parts[1], ",") {
				own[controller] = parts[2]
			}
		}
	}
	dirs := map[string]string{}
	for line := range strings.Lines(mounts) {
		before, after, _ := strings.Cut(line, " - ")
		mount, system := strings.Fields(before), strings.Fields(after)
		if len(mount) < 5 || len(system) < 3 || !strings.HasPrefix(system[0], "cgroup") {
			continue
		}
		controllers := strings.Split(system[2], ",")
		if system[0] == "cgroup2" {
			controllers = []string{""}
		}
		for _, controller := range controllers {
			if path, ok := own[controller]; ok && within(path, mount[3]) {
				dirs[controller] = filepath.Join(mount[4], strings.TrimPrefix(path, mount[3]))
			}
		}
	}
	switch {
	case dirs["memory"] != "" && dirs["cpu"] != "":
		return &cgroups{1, dirs["memory"], dirs["cpu"], dirs["pids"]}, nil
	case dirs[""] != "":
		return &cgroups{2, dirs[""], dirs[""], dirs[""]}, nil
	}
	return nil, errors.New("no cgroup file system is mounted")
}

// delegate lets groups under dir have limits. Version 2 forbids that while dir
// holds processes, so the host's move to a leaf first. A group that others
// share is left alone.
func delegate(dir string) error {
	have := readWords(filepath.Join(dir, "cgroup.controllers"))
	if !slices.Contains(have, "memory") || !slices.Contains(have, "cpu") {
		return fmt.Errorf("%s lacks the memory or cpu controller", dir)
	}
	members := readNumbers(filepath.Join(dir, "cgroup.procs"))
	for _, pid := range members {
		if pid != os.Getpid() && !descends(pid, os.Getpid()) {
			return fmt.Errorf("%s holds other programs too", dir)
		}
	}
	leaf := filepath.Join(dir, "hypha-host")
	if err := os.Mkdir(leaf, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	for _, pid := range members {
		if err := set(leaf, "cgroup.procs", pid); err != nil && !errors.Is(err, syscall.ESRCH) {
			return err
		}
	}
	_ = set(dir, "cgroup.subtree_control", "+pids") // optional
	return set(dir, "cgroup.subtree_control", "+memory +cpu")
}

// A group is one task's cgroup: a folder for each hierarchy.
type group struct {
	version           int
	memory, cpu, pids string
	dirs              []string // each of those once
}

func newGroupName() string { return "hypha-task-" + strings.ToLower(rand.Text()[:12]) }

func (c *cgroups) group(name string) *group {
	g := &group{version: c.Version, memory: filepath.Join(c.Memory, name), cpu: filepath.Join(c.CPU, name)}
	g.dirs = []string{g.memory, g.cpu}
	if c.Pids != "" {
		g.pids = filepath.Join(c.Pids, name)
		g.dirs = append(g.dirs, g.pids)
	}
	slices.Sort(g.dirs)
	g.dirs = slices.Compact(g.dirs)
	return g
}

func (g *group) create(cpu float64, memory int64) error {
	for _, dir := range g.dirs {
		if err := os.Mkdir(dir, 0o755); err != nil {
			return err
		}
	}
	if g.pids != "" {
		_ = set(g.pids, "pids.max", maxProcesses) // the controller is optional
	}
	return errors.Join(g.limitCPU(cpu), g.limitMemory(memory))
}

func (g *group) limitCPU(cores float64) error {
	if cores <= 0 {
		return nil
	}
	quota := max(int64(cores*cpuPeriod), 1000)
	if g.version == 2 {
		return set(g.cpu, "cpu.max", fmt.Sprint(quota, cpuPeriod))
	}
	if err := set(g.cpu, "cpu.cfs_period_us", cpuPeriod); err != nil {
		return err
	}
	// Version 1 refuses a quota above an ancestor's, which then binds anyway.
	if err := set(g.cpu, "cpu.cfs_quota_us", quota); !errors.Is(err, syscall.EINVAL) {
		return err
	}
	return nil
}

func (g *group) limitMemory(bytes int64) error {
	if bytes <= 0 {
		return nil
	}
	// The files for swap exist only where the kernel accounts for it.
	if g.version == 2 {
		_ = set(g.memory, "memory.swap.max", 0)
		return set(g.memory, "memory.max", bytes)
	}
	err := set(g.memory, "memory.limit_in_bytes", bytes)
	_ = set(g.memory, "memory.memsw.limit_in_bytes", bytes)
	return err
}

func (g *group) join(pid int) (err error) {
	for _, dir := range g.dirs {
		err = errors.Join(err, set(dir, "cgroup.procs", strconv.Itoa(pid)))
	}
	return err
}

func (g *group) killedForMemory() bool {
	file := "memory.oom_control"
	if g.version == 2 {
		file = "memory.events"
	}
	return sumFields(filepath.Join(g.memory, file), "oom_kill") > 0
}

// remove kills what is left in the group, and deletes it.
func (g *group) remove() {
	for _, dir := range g.dirs {
		for range 500 {
			if err := syscall.Rmdir(dir); !errors.Is(err, syscall.EBUSY) {
				break
			}
			for _, pid := range readNumbers(filepath.Join(dir, "cgroup.procs")) {
				if pid > 0 { // 0 stands for a process in another namespace
					_ = syscall.Kill(pid, syscall.SIGKILL)
				}
			}
			time.Sleep(10 * time.Millisecond)
		}
	}
}

func set(dir, file string, value any) error {
	return os.WriteFile(filepath.Join(dir, file), fmt.Append(nil, value), 0o644)
}
