package launcher

import (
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
}

func supervise(o order, orders *gob.Decoder) ExitError {
	s := &supervisor{order: o, exited: make(chan syscall.WaitStatus, 1), empty: make(chan struct{})}
	if o.Scratch != "" {
		defer os.RemoveAll(o.Scratch)
	}
	if o.TempLink != "" {
		defer os.Remove(o.TempLink)
	}
	stop, abandoned := make(chan os.Signal, 1), make(chan struct{})
	signal.Notify(stop, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	go func() {
		defer close(abandoned)
		for orders.Decode(new(bool)) == nil {
			select {
			case stop <- syscall.SIGTERM:
			default:
			}
		}
	}()
	if o.Cgroups != nil {
		s.group = o.Cgroups.group(o.Group)
		defer s.group.remove()
		if err := s.group.create(o.CPU, o.Memory); err != nil {
			return ExitError{Failure: "making the task's cgroup: " + err.Error()}
		}
	}
	err := s.launch()
	go s.reap()
	if err != nil {
		s.killAll()
		return ExitError{Failure: err.Error()}
	}
	return s.watch(stop, abandoned)
}

func (s *supervisor) launch() error {
	if err := adoptOrphans(); err != nil {
		return err
	}
	if s.Confinement != nil && s.Confinement.GPU {
		if err := allowThreadNames(); err != nil {
			fmt.Fprintf(os.Stderr, "CUDA may fail with error 304, because this worker cannot let a task name its threads: seccomp: %v\n", err)
		}
	}
	restricted := s.Confinement != nil || s.group != nil || s.CPU > 0
	cmd, err := again(stageRestrict)
	if err != nil {
		return err
	}
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = s.Dir, os.Stdout, os.Stderr, childAttr()
	if !restricted {
		return s.launchPlain(cmd)
	}
	orders, failure, err := startPiped(cmd)
	if err != nil {
		return err
	}
	defer orders.Close()
	defer failure.Close()
	s.root = cmd.Process.Pid
	if s.group != nil {
		if err := s.group.join(s.root); err != nil {
			return fmt.Errorf("entering the task's cgroup: %w", err)
		}
	}
	if err := gob.NewEncoder(orders).Encode(s.order); err != nil {
		return err
	}
	if why, _ := io.ReadAll(failure); len(why) > 0 { // a successful exec closes the pipe
		return errors.New(string(why))
	}
	return nil
}

func (s *supervisor) launchPlain(cmd *exec.Cmd) (err error) {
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
	if s.Memory > 0 && s.outOfMemory() {
		return ExitError{Memory: s.Memory}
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
	return holdMore(descendants(os.Getpid()), s.Memory)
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
