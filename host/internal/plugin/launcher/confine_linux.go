package launcher

import (
	"os"
	"path/filepath"
	"slices"
	"unsafe"

	"github.com/landlock-lsm/go-landlock/landlock"
	ll "github.com/landlock-lsm/go-landlock/landlock/syscall"
	"golang.org/x/sys/unix"
	"kernel.org/pub/linux/libs/security/libcap/psx"
)

// allFileAccess is every right up to that of ioctl on devices. Connecting to
// sockets, which comes after, stays free for the bridge.
const allFileAccess = ll.AccessFSIoctlDev<<1 - 1

var (
	// systemPaths hold programs, libraries and what those read to start.
	// Landlock keeps other processes' memory and environment closed in /proc.
	systemPaths = []string{
		"/bin", "/sbin", "/lib", "/lib32", "/lib64", "/usr", "/etc", "/etc/resolv.conf",
		"/opt", "/nix/store", "/snap", "/proc", "/sys", "/var/cache/fontconfig",
	}

	// systemSecrets would be open to the tasks of a host that runs as root.
	systemSecrets = []string{
		"/etc/shadow", "/etc/shadow-", "/etc/gshadow", "/etc/gshadow-",
		"/etc/ssh", "/etc/ssl/private", "/etc/hypha",
	}

	devices    = []string{"/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"}
	gpuDevices = []string{"/dev/nvidia*", "/dev/kfd", "/dev/dri", "/dev/dxg", "/dev/nvmap", "/dev/nvgpu", "/dev/nvhost-*"}
)

func landlockVersion() int {
	v, err := ll.LandlockGetABIVersion()
	if err != nil {
		return 0
	}
	return v
}

// shieldHost closes the host's memory and environment to its own user where
// Landlock is not there to do it.
func shieldHost() error {
	if landlockVersion() > 0 {
		return nil
	}
	return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
}

// confinesAllThreads reports whether a running process's threads can enter one
// domain together. In one each, they could not signal each other's children.
func confinesAllThreads() bool { return landlockVersion() >= 8 }

// apply confines the calling thread, which is about to execute program, or else
// all of this process, which is that program.
func (c *confinement) apply(program string, allThreads bool) error {
	hidden := slices.Concat(c.Hide, systemSecrets)
	rules := []landlock.Rule{landlock.RWDirs(c.Write)}
	if landlockVersion() >= 2 {
		// Version 1 cannot allow moves between folders, and asking for them
		// there would turn the whole confinement off.
		rules[0] = landlock.RWDirs(c.Write).WithRefer()
	}
	readable := slices.Concat(visible(slices.Concat(systemPaths, c.Read), hidden), c.Granted, []string{program})
	rules = appendRules(rules, readable, landlock.RODirs, landlock.ROFiles)

	// Python's multiprocessing and PyTorch's loaders need shared memory.
	writable := slices.Concat(devices, visible([]string{"/dev/shm"}, hidden))
	if c.GPU {
		writable = append(writable, "/proc/self/task") // for where allowThreadNames fails
		for _, pattern := range gpuDevices {
			matches, _ := filepath.Glob(pattern)
			writable = append(writable, matches...)
		}
	}
	rules = appendRules(rules, writable,
		func(p ...string) landlock.FSRule { return landlock.RWDirs(p...).WithIoctlDev() },
		func(p ...string) landlock.FSRule { return landlock.RWFiles(p...).WithIoctlDev() })

	// One layer for both, since a layer without file rules forbids moves.
	config := landlock.Config{HandledAccessFS: allFileAccess, Scoped: ll.ScopeSignal | ll.ScopeAbstractUnixSocket}
	if err := config.BestEffort().Restrict(rules...); err != nil {
		return err
	}
	return dropPrivileges(allThreads)
}

func appendRules(rules []landlock.Rule, paths []string, dirs, files func(...string) landlock.FSRule) []landlock.Rule {
	for _, path := range paths {
		switch info, err := os.Stat(path); {
		case err != nil:
		case info.IsDir():
			rules = append(rules, dirs(path).IgnoreIfMissing())
		default:
			rules = append(rules, files(path).IgnoreIfMissing())
		}
	}
	return rules
}

// These are not on a stack, which could move while other threads read them.
var (
	capHeader = unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	noCaps    [2]unix.CapUserData
)

// dropPrivileges matters under a host that runs as root: some capabilities
// read any process's memory in spite of Landlock.
func dropPrivileges(allThreads bool) error {
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	if !allThreads {
		return unix.Capset(&capHeader, &noCaps[0])
	}
	// Landlock has given them all no_new_privs.
	if _, _, errno := psx.Syscall3(unix.SYS_CAPSET, uintptr(unsafe.Pointer(&capHeader)), uintptr(unsafe.Pointer(&noCaps)), 0); errno != 0 {
		return errno
	}
	return nil
}
