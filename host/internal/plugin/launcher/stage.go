package launcher

import (
	"cmp"
	"encoding/gob"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"
)

// envStage tells this binary that it was started again, and for what.
const (
	envStage       = "HYPHA_LAUNCHER"
	stageSupervise = "supervise"
	stageRestrict  = "restrict"
	stageEnter     = "enter"
)

// init does this process's work and exits, if a launcher started it as a helper.
// By main, other packages would have taken most of a helper's time.
func init() {
	stage := os.Getenv(envStage)
	if stage != stageSupervise && stage != stageRestrict {
		return
	}
	// Pdeathsig and dropped privileges are both bound to a thread.
	runtime.LockOSThread()
	in, report := pipes()
	orders := gob.NewDecoder(in)
	o := awaitOrder(orders)
	if stage == stageRestrict {
		fmt.Fprint(report, restrictAndExec(o))
		os.Exit(1)
	}
	_ = gob.NewEncoder(report).Encode(supervise(o, orders)) // the host may be gone
	syscall.Exit(0)                                         // os.Exit lingers for a second under the race detector
}

// Enter makes this process the program that was ordered with InPlace, limits and
// all, if it was started for that. A program calls it before anything else.
func Enter() {
	if os.Getenv(envStage) != stageEnter {
		return
	}
	in, report := pipes()
	defer in.Close()
	defer report.Close()
	o := awaitOrder(gob.NewDecoder(in))
	path, args, err := o.command()
	if err = cmp.Or(err, restrict(o, path)); err != nil {
		fmt.Fprint(report, err)
		os.Exit(1)
	}
	os.Args = args
	os.Clearenv()
	for _, entry := range o.Env {
		name, value, _ := strings.Cut(entry, "=")
		_ = os.Setenv(name, value) // a program could not have read what this refuses
	}
}

// pipes returns the other ends of those of startPiped.
func pipes() (in, out *os.File) {
	syscall.CloseOnExec(3)
	syscall.CloseOnExec(4)
	return os.NewFile(3, "orders"), os.NewFile(4, "report")
}

func awaitOrder(orders *gob.Decoder) (o order) {
	if err := orders.Decode(&o); err != nil {
		fmt.Fprintf(os.Stderr, "%s is set, but no host started this process: %v\n", envStage, err)
		os.Exit(1)
	}
	return o
}

// again spares a helper's start a collection of garbage, and the waking of other processors.
func again(stage string) (*exec.Cmd, error) {
	path, err := self()
	return &exec.Cmd{Path: path, Args: []string{"hypha", stage}, Env: []string{envStage + "=" + stage, "GOMAXPROCS=1", "GOGC=200"}}, err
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
	if err = cmp.Or(err, restrict(o, path)); err != nil {
		return err
	}
	return fmt.Errorf("running %s: %w", args[0], syscall.Exec(path, args, o.Env))
}

func restrict(o order, program string) error {
	if err := os.Chdir(cmp.Or(o.Dir, ".")); err != nil {
		return err
	}
	if o.Frame.CPU > 0 && o.Frame.Cgroups == nil {
		// Its group is only this process, with all its threads.
		_ = syscall.Setpriority(syscall.PRIO_PGRP, 0, 10) // refused only if it is lower already
	}
	if o.Disk > 0 {
		// Polling alone would let one fast writer overshoot by gigabytes.
		limit := syscall.Rlimit{Cur: uint64(o.Disk) + 1, Max: uint64(o.Disk) + 1}
		_ = syscall.Setrlimit(syscall.RLIMIT_FSIZE, &limit) // likewise
	}
	if o.Confinement != nil {
		if err := o.Confinement.apply(program, o.Frame.InPlace); err != nil {
			return fmt.Errorf("confining the task: %w", err)
		}
	}
	return nil
}
