package plugin

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/hypha-host/hypha/host/internal/launcher"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/wire"
)

// wasmRunner is the executor that runs the executors that are WASM modules.
const wasmRunner = "wasm"

// maxJobJSON is what Linux allows one environment variable.
const maxJobJSON = 128<<10 - len(wire.EnvJob+"=\x00")

// TaskOptions is what a worker grants a task.
type TaskOptions struct {
	Stdout, Stderr io.Writer
	Env            []string // NAME=value, beyond a minimal environment
	ReadPaths      []string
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
	spec.Path, spec.Args, spec.Granted = p.program, []string{"task", task.ID}, granted
	if env = append(env, wire.EnvTask+"="+p.Name); p.stock != nil {
		env = append(env, envStock+"=1")
	}
	spec.Env = lastWins(append(spec.Env, env...))
	process, err := l.Start(spec)
	if err != nil {
		return nil, err
	}
	return &launched{Process: process, role: task.Role, release: sync.OnceFunc(release)}, nil
}

func taskSpec(task sdk.Task, opts TaskOptions) (launcher.Spec, error) {
	spec := launcher.Spec{Dir: task.WorkDir, Stdout: opts.Stdout, Stderr: opts.Stderr}
	job, err := json.Marshal(task)
	if err != nil {
		return spec, err
	}
	if len(job) > maxJobJSON {
		return spec, fmt.Errorf("the task is %d bytes as JOB_JSON, and the limit is %d; move large settings from [executor] to a file", len(job), maxJobJSON)
	}
	threads := strconv.Itoa(max(1, int(math.Ceil(task.Resources.CPU))))
	spec.Env = append(baseEnv(), "OMP_NUM_THREADS="+threads, "GOMAXPROCS="+threads, "PYTHONUNBUFFERED=1")
	spec.Env = append(spec.Env, opts.Env...)
	// A trusted task has the user's environment, and those may be in it.
	spec.Env = slices.DeleteFunc(spec.Env, func(v string) bool {
		return strings.HasPrefix(v, "PORT=") || strings.HasPrefix(v, "INPUT=") || strings.HasPrefix(v, wire.EnvTask)
	})
	spec.Env = append(spec.Env, "SOCKET_PATH="+task.Socket, "WORK_DIR="+task.WorkDir, "PWD="+task.WorkDir, wire.EnvJob+"="+string(job))
	if task.Port != 0 {
		spec.Env = append(spec.Env, "PORT="+strconv.Itoa(task.Port))
	}
	if task.Input != "" {
		spec.Env = append(spec.Env, "INPUT="+task.Input)
	}
	if opts.Trusted {
		return spec, nil
	}

	// Both are hidden folders, so that what programs cache there is not taken
	// for the task's output.
	for name, dir := range map[string]string{"HOME": ".home", "TMPDIR": ".tmp"} {
		dir = filepath.Join(task.WorkDir, dir)
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return spec, err
		}
		spec.Env = append(spec.Env, name+"="+dir)
	}
	spec.Confine, spec.ReadPaths, spec.GPU = true, opts.ReadPaths, len(task.Devices) > 0
	spec.CPU, spec.Memory = task.Resources.CPU, task.Resources.Memory
	if task.Role == sdk.RoleAggregator {
		// It leases little because it is mostly idle, but while it works every
		// trainer waits.
		spec.CPU = max(spec.CPU, 1)
	}
	return spec, nil
}

// baseEnv is all that a plugin or a task sees of the host's environment.
func baseEnv() []string {
	env := []string{"PATH=" + cmp.Or(os.Getenv("PATH"), "/usr/local/bin:/usr/bin:/bin")}
	for _, name := range []string{"LANG", "LC_ALL", "TZ"} {
		if value, ok := os.LookupEnv(name); ok {
			env = append(env, name+"="+value)
		}
	}
	return env
}

// lastWins drops repeated variables, since programs differ on which one counts.
func lastWins(env []string) []string {
	return (&exec.Cmd{Env: env}).Environ()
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

// inline is a task that runs in this process.
type inline struct {
	cancel context.CancelFunc
	done   chan struct{}
	err    error
}

func startInline(p *plugin, task sdk.Task, opts TaskOptions, release func()) *inline {
	ctx, cancel := context.WithCancel(context.Background())
	ctx = sdk.WithOutput(ctx, cmp.Or(opts.Stdout, io.Discard), cmp.Or(opts.Stderr, io.Discard))
	if opts.Transport != nil {
		ctx = bridge.WithTransport(ctx, opts.Transport)
	}
	t := &inline{cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(t.done)
		defer release()
		defer cancel()
		defer func() {
			if r := recover(); r != nil {
				t.err = fmt.Errorf("panic: %v", r)
			}
		}()
		executor := p.stock.New().(sdk.Executor)
		if c, ok := executor.(sdk.Configurer); ok {
			if t.err = c.Configure(p.settings); t.err != nil {
				return
			}
		}
		t.err = executor.Run(ctx, task)
	}()
	return t
}

func (t *inline) Wait() error {
	<-t.done
	return t.err
}

func (t *inline) Stop() { t.cancel() }

func (*inline) Owns(pid int) bool { return pid == os.Getpid() }
