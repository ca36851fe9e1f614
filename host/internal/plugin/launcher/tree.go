package launcher

import (
	"slices"
	"syscall"

	"golang.org/x/sys/unix"
)

func descendants(root int) []int {
	tree := children(root)
	for i := 0; i < len(tree); i++ {
		tree = append(tree, children(tree[i])...)
	}
	if !adopts {
		tree = append(tree, sessionOf(root)...)
		slices.Sort(tree)
		tree = slices.Compact(tree)
	}
	return tree
}

func descends(pid, root int) bool {
	if sid, err := unix.Getsid(pid); pid > 0 && pid != root && err == nil && sid == root {
		return true
	}
	for pid > 1 {
		if pid = parent(pid); pid == root {
			return true
		}
	}
	return false
}

// sessionOf lists the processes in a leader's session, without the leader.
func sessionOf(leader int) []int {
	return slices.DeleteFunc(processes(), func(pid int) bool {
		sid, err := unix.Getsid(pid)
		return err != nil || sid != leader || pid == leader
	})
}

// sweepSession kills what a lost supervisor left. It must not have been waited
// for yet, so that its id is still its own.
func sweepSession(supervisor int) {
	for _, pid := range sessionOf(supervisor) {
		_ = syscall.Kill(pid, syscall.SIGKILL) // it may have just ended
	}
}

func childrenByScan(of int) []int {
	return slices.DeleteFunc(processes(), func(pid int) bool { return parent(pid) != of })
}
