package launcher

import (
	"os"
	"syscall"

	"github.com/shirou/gopsutil/v4/process"
	"golang.org/x/sys/unix"
)

// adopts is false, so orphans are known only by their session.
const adopts = false

func self() (string, error) { return os.Executable() }

func adoptOrphans() error { return nil }

func childAttr() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }

func processes() (pids []int) {
	all, _ := unix.SysctlKinfoProcSlice("kern.proc.uid", os.Getuid())
	for i := range all {
		pids = append(pids, int(all[i].Proc.P_pid))
	}
	return pids
}

func parent(pid int) int {
	info, err := unix.SysctlKinfoProc("kern.proc.pid", pid)
	if err != nil {
		return 0
	}
	return int(info.Eproc.Ppid)
}

func children(pid int) []int { return childrenByScan(pid) }

func holdMore(pids []int, limit int64) bool {
	var total int64
	for _, pid := range pids {
		if info, err := (&process.Process{Pid: int32(pid)}).MemoryInfo(); err == nil {
			total += int64(info.RSS)
		}
	}
	return total > limit
}
