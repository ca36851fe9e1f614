package plugin

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"

	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

// wasmRunner is the executor that runs the executors that are WASM modules.
const wasmRunner = "wasm"

// TaskOptions is what a worker grants a task.
type TaskOptions struct {
	Stdout, Stderr io.Writer
	Env            []string // NAME=value, beyond a minimal environment
	ReadPaths      []string
	Granted        []string          // readable even within the host's state
	Trusted        bool              // the user's own job: no confinement and no limits
	Transport      http.RoundTripper // the bridge, for a task that runs in this process
}

// Running is a task that has started.
type Running interface {
	// Wait returns once all the task's processes are gone. Unless it exited
	// with status 0, the error names the cause.
	Wait() error

	// Stop sends SIGTERM, and SIGKILL five seconds later. It returns at once.
	Stop()

	// Owns reports whether the process pid is one of the task's.
	Owns(pid int) bool
}

// StartTask runs a task with the version of executor that serves now, and
// keeps that version until the task has been waited for.
func (s *Set) StartTask(l *launcher.Launcher, executor string, task sdk.Task, opts TaskOptions) (_ Running, err error) {
	p, err := s.acquire(Executor, executor)
	if err != nil {
		return nil, err
	}
	held := []*plugin{p}
	release := func() {
		for _, p := range held {
			p.release()
		}
	}
	defer func() {
		if err != nil {
			release()
		}
	}()
	env, granted := []string{wire.EnvSettings + "=" + string(p.settings)}, []string(nil)
	if p.stock == nil && p.Runtime == manifest.WASM {
		env, granted = append(env, wire.EnvModule+"="+p.program), []string{p.program}
		if p, err = s.acquire(Executor, wasmRunner); err != nil {
			return nil, fmt.Errorf("running %v: %w", held[0].key, err)
		}
		held = append(held, p)
	}
	if p.stock != nil && s.cfg.InProcess {
		if granted != nil {
			return nil, fmt.Errorf("%v is a WASM module, which a host with in-process plugins cannot run", held[0].key)
		}
		return startInline(p, task, opts, release), nil
	}

	spec, err := taskSpec(task, opts)
	if err != nil {
		return nil, err
	}
	spec.Path, spec.Args, spec.Granted = p.program, []string{"task", task.ID}, slices.Concat(granted, opts.Granted)
	if env = append(env, wire.EnvTask+"="+p.Name); p.stock != nil {
		// One that runs commands only passes its environment on to them.
		env, spec.InPlace = append(env, envStock+"=1"), s.Executors()[p.Name].Commands
	}
	spec.Series = task.Input != "" && task.Step == ""
	spec.Env = lastWins(append(spec.Env, env...))
	process, err := l.Start(spec)
	if err != nil {
		return nil, err
	}
	return &launched{Process: process, role: task.Role, release: sync.OnceFunc(release)}, nil
}

type launched struct {
	*launcher.Process
	role    sdk.Role
	release func()
}

func (t *launched) Wait() error {
	err := t.Process.Wait()
	t.release()
	if exit, ok := errors.AsType[*launcher.ExitError](err); ok && exit.Memory > 0 {
		if t.role == sdk.RoleAggregator {
			return fmt.Errorf("%w; raise train.aggregator_memory in the job file", err)
		}
		return fmt.Errorf("%w; raise workers.memory in the job file", err)
	}
	return err
}
