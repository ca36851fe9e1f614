package launcher

import (
	"cmp"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"
)

var errClosed = errors.New("the host is shutting down")

// A frame is all that a supervisor needs to get ready for a program, before it
// knows which.
type frame struct {
	CPU                    float64
	Memory                 int64
	Cgroups                *cgroups
	Confined, GPU, InPlace bool
}

func (f frame) restricts() bool { return f.Confined || f.Cgroups != nil || f.CPU > 0 }

// An order tells a supervisor what to run. It travels by pipe, since a command
// line is public. One with only Frame and Group goes ahead of it.
type order struct {
	Frame       frame
	Group       string // the name of the task's cgroup
	Path        string
	Args, Env   []string
	Dir         string
	Disk        int64
	Grace       time.Duration
	Scratch     string
	TempLink    string // removed with Scratch
	Confinement *confinement
}

func newOrder(s Spec) order {
	return order{
		Frame: frame{CPU: s.CPU, Memory: s.Memory}, Path: s.Path, Args: s.Args, Env: s.Env, Dir: s.Dir,
		Grace: cmp.Or(s.Grace, 5*time.Second), Scratch: s.Scratch,
	}
}

// An ExitError says why a program ended, unless it succeeded.
type ExitError struct {
	Status  int
	Signal  syscall.Signal
	Memory  int64  // the limit that it ran into, if any
	Disk    int64  // likewise
	Failure string // why it could not be run
}

func (e *ExitError) Error() string {
	switch {
	case e.Failure != "":
		return e.Failure
	case e.Memory > 0:
		return "out of memory: it needed more than its limit of " + humanize.IBytes(uint64(e.Memory))
	case e.Disk > 0:
		return "out of disk: its work folder grew past this worker's cap of " + humanize.IBytes(uint64(e.Disk))
	case e.Signal != 0:
		return fmt.Sprintf("ended by signal %s (%v)", unix.SignalName(e.Signal), e.Signal)
	}
	return fmt.Sprintf("exit status %d", e.Status)
}

// A Process is a program and all that it has started.
type Process struct {
	supervisor int
	control    *os.File
	orders     *gob.Encoder
	stop       sync.Once
	done       chan struct{}
	err        error
}

// standBy starts a supervisor, which runs nothing until begin is called.
func standBy(f frame, stdout, stderr io.Writer, ended func(*Process)) (*Process, error) {
	cmd, err := again(stageSupervise)
	if err != nil {
		return nil, err
	}
	cmd.Stdout, cmd.Stderr = stdout, stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true} // signals for the host's group must not reach it
	cmd.WaitDelay = 10 * time.Second                     // should a stray process still hold the output
	control, report, err := startPiped(cmd)
	if err != nil {
		return nil, fmt.Errorf("starting a supervisor: %w", err)
	}
	p := &Process{supervisor: cmd.Process.Pid, control: control, orders: gob.NewEncoder(control), done: make(chan struct{})}
	group := newGroupName()
	sent := p.orders.Encode(order{Frame: f, Group: group})
	go func() {
		defer close(p.done)
		defer ended(p)
		defer control.Close()
		defer report.Close()
		exit := new(ExitError)
		if err := errors.Join(sent, gob.NewDecoder(report).Decode(exit)); err != nil {
			sweepSession(p.supervisor)
			if f.Cgroups != nil {
				f.Cgroups.group(group).remove()
			}
			p.err = fmt.Errorf("its supervisor was lost: %w", cmp.Or(cmd.Wait(), err))
			return
		}
		err := cmd.Wait()
		if _, ownStatus := errors.AsType[*exec.ExitError](err); err != nil && !ownStatus && !errors.Is(err, exec.ErrWaitDelay) {
			p.err = fmt.Errorf("its output was lost: %w", err)
		} else if *exit != (ExitError{}) {
			p.err = exit
		}
	}()
	return p, nil
}

// begin fails only if the supervisor has ended, and Wait then says why.
func (p *Process) begin(o order) error { return p.orders.Encode(o) }

// startPiped starts cmd with a pipe from us as descriptor 3, and one to us as 4.
func startPiped(cmd *exec.Cmd) (to, from *os.File, err error) {
	in, to, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	defer in.Close()
	from, out, err := os.Pipe()
	if err != nil {
		to.Close()
		return nil, nil, err
	}
	defer out.Close()
	cmd.ExtraFiles = []*os.File{in, out}
	if err := cmd.Start(); err != nil {
		to.Close()
		from.Close()
		return nil, nil, err
	}
	return to, from, nil
}

// Wait returns once the whole tree is gone and its output is written. The
// error is nil if all of that was, and the program exited with status 0.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Stop sends the program SIGTERM, and SIGKILL to whatever is left after the
// grace period. It returns at once.
func (p *Process) Stop() {
	p.stop.Do(func() { _ = p.orders.Encode(true) }) // it fails only when there is nothing left to stop
}

// Kill ends the tree without grace. It returns at once.
func (p *Process) Kill() { p.control.Close() }

// Owns reports whether the process pid belongs to the tree.
func (p *Process) Owns(pid int) bool {
	select {
	case <-p.done:
		return false // the supervisor's id may be another's by now
	default:
		return descends(pid, p.supervisor)
	}
}
