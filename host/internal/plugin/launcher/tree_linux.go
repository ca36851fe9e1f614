package launcher

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// adopts says that a supervisor becomes the parent of its tree's orphans.
const adopts = true

// self names the running binary, even after an upgrade has replaced its file.
func self() (string, error) { return "/proc/self/exe", nil }

func adoptOrphans() error { return unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) }

func childAttr() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}

func processes() []int { return numbersIn("/proc") }

func numbersIn(path string) []int {
	dir, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(-1)
	return numbers(names)
}

// stat returns the fields that follow a program's name, which may hold anything.
func stat(pid int) []string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
}

func parent(pid int) int {
	fields := stat(pid)
	if len(fields) < 2 {
		return 0
	}
	ppid, _ := strconv.Atoi(fields[1])
	return ppid
}

func children(pid int) (pids []int) {
	if _, err := os.Stat("/proc/thread-self/children"); err != nil {
		return childrenByScan(pid) // the kernel was built without the lists
	}
	// A glob would also list each thread's folder, which takes most of its time.
	for _, thread := range numbersIn(fmt.Sprintf("/proc/%d/task", pid)) {
		pids = append(pids, readNumbers(fmt.Sprintf("/proc/%d/task/%d/children", pid, thread))...)
	}
	return pids
}

// holdMore reports whether processes hold over limit bytes that the kernel
// cannot take back. The quick count repeats pages that they share, so a slow
// one confirms it.
func holdMore(pids []int, limit int64) bool {
	var quick, exact int64
	for _, pid := range pids {
		quick += sumFields(fmt.Sprintf("/proc/%d/status", pid), "RssAnon:", "RssShmem:", "VmSwap:") << 10
	}
	if quick <= limit {
		return false
	}
	for _, pid := range pids {
		n := sumFields(fmt.Sprintf("/proc/%d/smaps_rollup", pid), "Pss_Anon:", "Pss_Shmem:", "SwapPss:")
		if n == 0 {
			n = sumFields(fmt.Sprintf("/proc/%d/status", pid), "RssAnon:", "RssShmem:", "VmSwap:")
		}
		exact += n << 10
	}
	return exact > limit
}
