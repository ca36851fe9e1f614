package launcher

import (
	"cmp"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"
)

const pollEvery = 200 * time.Millisecond

// A supervisor watches one tree. It is all that its process does, so its
// goroutines end with the process.
type supervisor struct {
	order
	group    *group // nil without cgroups
	root     int
	exited   chan syscall.WaitStatus // the root's
	empty    chan struct{}           // closed when no child is left
	nextDisk time.Time

	toHelper, fromHelper *os.File // nil unless the program has limits
}

func supervise(o order, orders *gob.Decoder) ExitError {
	s := &supervisor{order: o, exited: make(chan syscall.WaitStatus, 1), empty: make(chan struct{})}
	stop, abandoned := make(chan os.Signal, 1), make(chan struct{})
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	if o.Frame.Cgroups != nil {
		s.group = o.Frame.Cgroups.group(o.Group)
		defer s.group.remove()
	}
	unready := s.getReady()
	err := cmp.Or(orders.Decode(&s.order), unready)
	if s.Scratch != "" {
		defer os.RemoveAll(s.Scratch)
	}
	if s.TempLink != "" {
		defer os.Remove(s.TempLink)
	}
	go func() {
		defer close(abandoned)
		for orders.Decode(new(bool)) == nil {
			select {
			case stop <- syscall.SIGTERM:
			default:
			}
		}
	}()
	if err == nil {
		err = s.launch()
	}
	go s.reap()
	if err != nil {
		s.killAll()
		return ExitError{Failure: err.Error()}
	}
	return s.watch(stop, abandoned)
}

// getReady does all that needs only the frame. For a program with limits, that
// ends with a helper waiting in its cgroup.
func (s *supervisor) getReady() error {
	f := s.Frame
	if err := adoptOrphans(); err != nil || !f.restricts() {
		return err
	}
	if s.group != nil {
		if err := s.group.create(f.CPU, f.Memory); err != nil {
			return fmt.Errorf("making the task's cgroup: %w", err)
		}
	}
	if f.GPU {
		if err := allowThreadNames(); err != nil {
			fmt.Fprintf(os.Stderr, "CUDA may fail with error 304, because this worker cannot let a task name its threads: seccomp: %v\n", err)
		}
	}
	stage := stageRestrict
	if f.InPlace {
		stage = stageEnter
	}
	cmd, err := again(stage)
	if err != nil {
		return err
	}
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = os.Stdout, os.Stderr, childAttr()
	if s.toHelper, s.fromHelper, err = startPiped(cmd); err != nil {
		return err
	}
	if s.root = cmd.Process.Pid; s.group != nil {
		if err := s.group.join(s.root); err != nil {
			return fmt.Errorf("entering the task's cgroup: %w", err)
		}
	}
	return nil
}

func (s *supervisor) launch() error {
	if s.toHelper == nil {
		return s.launchPlain()
	}
	defer s.fromHelper.Close()
	_ = gob.NewEncoder(s.toHelper).Encode(s.order) // if it has died, watch says why
	s.toHelper.Close()
	if why, _ := io.ReadAll(s.fromHelper); len(why) > 0 { // a successful start closes the pipe
		return errors.New(string(why))
	}
	return nil
}

func (s *supervisor) launchPlain() (err error) {
	cmd := &exec.Cmd{Dir: s.Dir, Stdout: os.Stdout, Stderr: os.Stderr, SysProcAttr: childAttr()}
	if cmd.Path, cmd.Args, err = s.command(); err != nil {
		return err
	}
	cmd.Env = append([]string{}, s.Env...) // nil would mean ours
	if err := cmd.Start(); err != nil {
		return err
	}
	s.root = cmd.Process.Pid
	return nil
}

func (s *supervisor) reap() {
	defer close(s.empty)
	for {
		var status syscall.WaitStatus
		switch pid, err := syscall.Wait4(-1, &status, 0, nil); {
		case errors.Is(err, syscall.EINTR):
		case err != nil:
			return
		case pid == s.root:
			s.root = 0 // an orphan may get the id again
			s.exited <- status
		}
	}
}

func (s *supervisor) watch(stop <-chan os.Signal, abandoned <-chan struct{}) ExitError {
	poll := time.NewTicker(pollEvery)
	defer poll.Stop()
	var (
		exit     = ExitError{Signal: syscall.SIGKILL}
		breach   ExitError
		deadline <-chan time.Time
		empty    <-chan struct{}
	)
	for running := true; running; {
		select {
		case status := <-s.exited:
			exit = exitOf(status)
			// While stopping, what the program started gets the rest of the grace too.
			running, empty = deadline != nil, s.empty
		case <-stop:
			if deadline == nil {
				deadline = time.After(s.Grace)
				s.terminate()
			}
		case <-poll.C:
			breach = s.breach()
			running = breach == ExitError{}
		case <-empty:
			running = false
		case <-deadline:
			running = false
		case <-abandoned:
			running = false
		}
	}
	s.killAll()
	if breach == (ExitError{}) {
		s.nextDisk = time.Time{}
		breach = s.breach()
	}
	if breach != (ExitError{}) {
		return breach
	}
	return exit
}

func exitOf(status syscall.WaitStatus) ExitError {
	if status.Signaled() {
		return ExitError{Signal: status.Signal()}
	}
	return ExitError{Status: status.ExitStatus()}
}

// terminate signals the program and the orphans that we adopted. The rest have
// a parent to tell them, and a second SIGTERM would cut a clean exit short.
func (s *supervisor) terminate() {
	for _, pid := range children(os.Getpid()) {
		_ = syscall.Kill(pid, syscall.SIGTERM) // it may have just ended
	}
}

func (s *supervisor) killAll() {
	select {
	case <-s.empty:
		if adopts {
			return // any that were left would be our children
		}
	default:
	}
	for {
		for _, pid := range descendants(os.Getpid()) {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may have just ended
		}
		select {
		case <-s.empty:
			if len(descendants(os.Getpid())) == 0 {
				return
			}
			time.Sleep(10 * time.Millisecond)
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// breach returns the limit that the tree has passed, if any.
func (s *supervisor) breach() ExitError {
	if s.Frame.Memory > 0 && s.outOfMemory() {
		return ExitError{Memory: s.Frame.Memory}
	}
	if began := time.Now(); s.Disk > 0 && began.After(s.nextDisk) {
		if diskUse(s.Dir) > s.Disk {
			return ExitError{Disk: s.Disk}
		}
		s.nextDisk = time.Now().Add(50 * time.Since(began)) // a large tree costs 2% of a core at most
	}
	return ExitError{}
}

func (s *supervisor) outOfMemory() bool {
	if s.group != nil {
		return s.group.killedForMemory()
	}
	return holdMore(descendants(os.Getpid()), s.Frame.Memory)
}

// diskUse charges at least a block for each entry, so that empty files count.
func diskUse(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return nil // the task is changing the tree under us
		}
		if info, err := entry.Info(); err == nil {
			total += max(info.Size(), 4096)
			if info.IsDir() && info.Mode().Perm()&0o500 != 0o500 {
				_ = os.Chmod(path, info.Mode().Perm()|0o500) // or its content would be free
			}
		}
		return nil
	})
	return total
}
