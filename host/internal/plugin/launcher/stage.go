package launcher

import (
	"encoding/gob"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
)

// envStage tells this binary that it was started again, and for what.
const (
	envStage       = "HYPHA_LAUNCHER"
	stageSupervise = "supervise"
	stageRestrict  = "restrict"
)

// init does this process's work and exits, if a launcher started it as a helper.
// Each task has two, and by main other packages would have taken most of their time.
func init() {
	stage := os.Getenv(envStage)
	if stage != stageSupervise && stage != stageRestrict {
		return
	}
	// Pdeathsig and dropped privileges are both bound to a thread.
	runtime.LockOSThread()
	syscall.CloseOnExec(3)
	syscall.CloseOnExec(4)
	orders, report := gob.NewDecoder(os.NewFile(3, "orders")), os.NewFile(4, "report")
	var o order
	if err := orders.Decode(&o); err != nil {
		fmt.Fprintf(os.Stderr, "%s is set, but no host started this process: %v\n", envStage, err)
		os.Exit(1)
	}
	if stage == stageRestrict {
		fmt.Fprint(report, restrictAndExec(o))
		os.Exit(1)
	}
	_ = gob.NewEncoder(report).Encode(supervise(o, orders)) // the host may be gone
	syscall.Exit(0)                                         // os.Exit lingers for a second under the race detector
}

func again(stage string) (*exec.Cmd, error) {
	path, err := self()
	return &exec.Cmd{Path: path, Args: []string{"hypha", stage}, Env: []string{envStage + "=" + stage}}, err
}

// command returns the path and the arguments of the ordered program.
func (o order) command() (path string, args []string, err error) {
	if o.Path != "" {
		return o.Path, append([]string{o.Path}, o.Args...), nil
	}
	path, err = self()
	return path, append([]string{"hypha"}, o.Args...), err
}

// restrictAndExec turns this process into the ordered program, so that the
// program never runs a moment without its limits. It returns only on failure.
func restrictAndExec(o order) error {
	path, args, err := o.command()
	if err != nil {
		return err
	}
	if o.CPU > 0 && o.Cgroups == nil {
		_ = syscall.Setpriority(syscall.PRIO_PROCESS, 0, 10) // refused only if it is lower already
	}
	if o.Disk > 0 {
		// Polling alone would let one fast writer overshoot by gigabytes.
		limit := syscall.Rlimit{Cur: uint64(o.Disk) + 1, Max: uint64(o.Disk) + 1}
		_ = syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit) // likewise
	}
	if o.Confinement != nil {
		if err := o.Confinement.apply(path); err != nil {
			return fmt.Errorf("confining the task: %w", err)
		}
	}
	return fmt.Errorf("running %s: %w", args[0], syscall.Exec(path, args, o.Env))
}
