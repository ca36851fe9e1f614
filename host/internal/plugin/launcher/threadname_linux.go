package launcher

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"regexp"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From driver 570, CUDA gives up at its start unless it can name a thread, by
// writing /proc/self/task/TID/comm. Landlock cannot allow that for processes
// that do not exist yet, short of opening all of /proc for writing. So the
// supervisor hears of each open for writing, and makes that one itself. Every
// other goes on to Landlock, so a task gains nothing by changing the path once
// it has been read.

var threadName = regexp.MustCompile(`^/proc/(?:self|\d+)/task/(\d+)/comm$`)

// These three are the kernel's seccomp_notif, seccomp_notif_resp and seccomp_notif_addfd.
//
//nolint:unused // the kernel reads and writes every field
type (
	notice struct {
		id            uint64
		thread, flags uint32
		call, arch    uint32
		instruction   uint64
		args          [6]uint64
	}
	verdict struct {
		id           uint64
		value        int64
		errno, flags uint32
	}
	handover struct {
		id                                 uint64
		flags, source, target, targetFlags uint32
	}
)

// allowThreadNames covers all that the calling thread, which must be locked,
// starts from now on.
func allowThreadNames() error {
	const callAt, flagsAt = 0, 32 // in seccomp_data
	// It forbids nothing, so it need not tell one architecture's calls from another's.
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: callAt},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_OPENAT, Jf: 3},
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: flagsAt},
		{Code: unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K, K: unix.O_ACCMODE, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_USER_NOTIF},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	// Without SPEC_ALLOW, kernels before 5.16 slow a filtered process down.
	listener, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER,
		unix.SECCOMP_FILTER_FLAG_NEW_LISTENER|unix.SECCOMP_FILTER_FLAG_SPEC_ALLOW, uintptr(unsafe.Pointer(&program)))
	if errno != 0 {
		return errno
	}
	go answerOpens(listener)
	return nil
}

func answerOpens(listener uintptr) {
	defer unix.Close(int(listener)) // opens then fail, where they would wait for ever
	for {
		var n notice
		switch err := ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_RECV, &n); {
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.ENOENT): // the caller has gone
		case err != nil:
			return
		case openThreadName(listener, n) != nil:
			_ = ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_SEND, &verdict{id: n.id, flags: unix.SECCOMP_USER_NOTIF_FLAG_CONTINUE}) // likewise
		}
	}
}

// openThreadName answers an open with its file, if that is the name of one of
// the caller's own threads.
func openThreadName(listener uintptr, n notice) error {
	memory, err := os.Open(fmt.Sprintf("/proc/%d/mem", n.thread))
	if err != nil {
		return err
	}
	defer memory.Close()
	path := make([]byte, 64)
	_, _ = memory.ReadAt(path, int64(n.args[1])) // it may end with its page
	path, _, _ = bytes.Cut(path, []byte{0})
	match := threadName.FindSubmatch(path)
	if match == nil {
		return os.ErrPermission
	}
	name, err := unix.Open(fmt.Sprintf("/proc/%d/task/%s/comm", n.thread, match[1]), unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(name)
	return ioctl(listener, unix.SECCOMP_IOCTL_NOTIF_ADDFD, &handover{
		id: n.id, flags: unix.SECCOMP_ADDFD_FLAG_SEND, source: uint32(name), targetFlags: uint32(n.args[2]) & unix.O_CLOEXEC,
	})
}

func ioctl[T any](fd, request uintptr, arg *T) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, request, uintptr(unsafe.Pointer(arg))); errno != 0 {
		return errno
	}
	return nil
}
