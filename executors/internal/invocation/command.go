package invocation

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

const grace = 5 * time.Second

// RunCommand runs a task's command, with env set over all other variables.
func RunCommand(ctx context.Context, task sdk.Task, env map[string]string) error {
	stdout, stderr := sdk.Output(ctx)
	dir, err := startFolder(task, stderr)
	if err != nil {
		return err
	}
	if dir != task.WorkDir && task.Input != "" && !filepath.IsAbs(task.Input) {
		task.Input = filepath.Join(task.WorkDir, task.Input)
	}
	in, err := Of(task)
	if err != nil {
		return err
	}
	maps.Copy(in.Env, env)
	args, err := in.Args("command")
	if err != nil {
		return err
	}
	if len(args) == 0 || args[0] == "" {
		return errors.New(`the job names no program; set executor.command, such as ["sh", "count.sh"]`)
	}
	if in.settings["args"] != nil {
		fmt.Fprintln(stderr, "executor.args is not passed to the command, which finds it only in $JOB_JSON; put arguments in executor.command")
	}
	path, err := find(args[0], dir, cmp.Or(in.Env["PATH"], os.Getenv("PATH")))
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, path)
	cmd.Args, cmd.Dir = args, dir
	cmd.Env = cmd.Environ()
	for name, value := range in.Env {
		cmd.Env = append(cmd.Env, name+"="+value)
	}
	cmd.Stdout, cmd.Stderr = stdout, stderr
	// A shell does not pass SIGTERM on, so its whole group is told.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = grace
	if err := cmd.Start(); err != nil {
		return startError(args[0], err)
	}
	err = cmd.Wait()
	if cmd.ProcessState != nil && cmd.ProcessState.Success() {
		return nil
	}
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return &exitError{args[0], exit}
	}
	return err
}

// find is exec.LookPath for a PATH and a current folder that are not ours.
func find(name, dir, path string) (string, error) {
	under := func(path string) string {
		if filepath.IsAbs(path) {
			return path
		}
		return filepath.Join(dir, path)
	}
	if strings.Contains(name, "/") {
		if _, err := os.Stat(under(name)); errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Errorf("the program %q does not exist on this worker; a job's own must be listed in its files", name)
		}
		return under(name), nil
	}
	for _, folder := range filepath.SplitList(path) {
		if found, err := exec.LookPath(filepath.Join(under(folder), name)); err == nil {
			return found, nil
		}
	}
	if _, err := os.Stat(under(name)); err == nil {
		return "", fmt.Errorf("the program %q is not on this worker's PATH; for the job's own file, write %q", name, "./"+name)
	}
	return "", fmt.Errorf("the program %q is not on this worker's PATH (%s); install it there, or correct executor.command", name, path)
}

func startError(name string, err error) error {
	switch {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("running %q is not permitted: it must be executable, and lie in the work folder, a system folder or the worker's task_paths", name)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the interpreter that %q names does not exist on this worker; check its #! line, and that its lines end in LF, not CRLF", name)
	case errors.Is(err, syscall.ENOEXEC):
		return fmt.Errorf("%q is not a program for this worker; a script needs a #! line, or its interpreter first in executor.command", name)
	}
	return err
}

// An exitError makes the task exit as its program did.
type exitError struct {
	program string
	exit    *exec.ExitError
}

func (e *exitError) Error() string { return e.program + ": " + e.exit.Error() }

func (e *exitError) ExitCode() int {
	if status := e.exit.Sys().(syscall.WaitStatus); status.Signaled() {
		return 128 + int(status.Signal())
	}
	return e.exit.ExitCode()
}
