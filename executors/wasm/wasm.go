// Package wasm is the executor that runs WASI commands: the module that a job
// brings, and the executors that are modules themselves. A module sees its work
// folder as the root of its file system, and has the Job Bridge but no network.
package wasm

import (
	"bytes"
	"context"
	"crypto/rand"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/experimental"
	"github.com/tetratelabs/wazero/experimental/sysfs"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"
	"github.com/tetratelabs/wazero/sys"

	"github.com/hypha-host/hypha/executors/internal/invocation"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/wire"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the executor "wasm". It reads module, args and env from the job's
// [executor] table, and leaves the other keys to the module.
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return &executor{installed: os.Getenv(wire.EnvModule)} }}
}

type executor struct {
	installed string // the path of the WASM executor that the task is for, if any
	settings  []byte // that executor's
}

func (e *executor) Configure(settings json.RawMessage) error {
	e.settings = settings
	return nil
}

func (*executor) Capabilities() (sdk.Capabilities, error) { return sdk.Capabilities{}, nil }

// A program is a module, and how to start it.
type program struct {
	code []byte
	args []string
	env  map[string]string
}

func (e *executor) Run(ctx context.Context, task sdk.Task) error {
	root, err := os.OpenRoot(task.WorkDir)
	if err != nil {
		return err
	}
	defer root.Close()
	p, err := e.program(root, asSeenByGuest(task))
	if err != nil {
		return err
	}
	client := bridge.Dial(ctx, task.Socket)
	defer client.Close()
	return p.run(ctx, root, client)
}

func asSeenByGuest(task sdk.Task) sdk.Task {
	if rel, err := filepath.Rel(task.WorkDir, task.Input); err == nil && filepath.IsAbs(task.Input) {
		task.Input = "/" + rel
	}
	task.WorkDir, task.Socket = "/", ""
	return task
}

func (e *executor) program(root *os.Root, task sdk.Task) (*program, error) {
	in, err := invocation.Of(task)
	if err != nil {
		return nil, err
	}
	in.Env["PWD"] = "/"
	if e.installed != "" {
		in.Env[wire.EnvTask], in.Env[wire.EnvSettings] = filepath.Base(e.installed), string(e.settings)
		code, err := os.ReadFile(e.installed)
		return &program{code, []string{filepath.Base(e.installed)}, in.Env}, err
	}
	name, err := in.String("module")
	if err != nil {
		return nil, err
	}
	if name == "" {
		return nil, errors.New(`the job names no module; set executor.module, such as "count.wasm", and list it in files`)
	}
	args, err := in.Args("args")
	if err != nil {
		return nil, err
	}
	code, err := root.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the module %q is not in the work folder; list it in the job's files", name)
	} else if err != nil {
		return nil, fmt.Errorf("executor.module: %w", err)
	}
	in.Env[wire.EnvTask] = name // so that a job can bring an executor built with the SDK
	return &program{code, append([]string{name}, args...), in.Env}, nil
}

func (p *program) run(ctx context.Context, root *os.Root, client *bridge.Client) error {
	// wazero can stop a guest that computes only by slowing every loop many
	// times over, so that is left to the SIGKILL that ends any task. A guest is
	// stopped at its next system call.
	ctx = experimental.WithCompilationWorkers(ctx, runtime.GOMAXPROCS(0))
	r := wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfig().WithDebugInfoEnabled(false))
	defer r.Close(ctx)
	if _, err := wasi_snapshot_preview1.Instantiate(stopAtCalls(ctx), r); err != nil {
		return err
	}
	calls := newBridgeCalls(client)
	defer calls.closeAll()
	if err := calls.export(stopAtCalls(ctx), r); err != nil {
		return err
	}
	if !bytes.HasPrefix(p.code, []byte("\x00asm")) {
		// Its start shows a Git LFS pointer or a saved web page for what it is.
		return fmt.Errorf("%s is not a usable WebAssembly module: it begins with %.60q; build or download it again", p.args[0], p.code)
	}
	compiled, err := r.CompileModule(ctx, p.code)
	if err != nil {
		return fmt.Errorf("%s is not a usable WebAssembly module: %w", p.args[0], err)
	}
	if compiled.ExportedFunctions()["_start"] == nil {
		return fmt.Errorf("%s is not a WASI command, since it has no _start; for Go, build it with `GOOS=wasip1 GOARCH=wasm go build` and no -buildmode", p.args[0])
	}

	stdout, stderr := sdk.Output(ctx)
	config := wazero.NewModuleConfig().WithArgs(p.args...).
		// Hiding the files' type keeps the guest from their descriptors.
		WithStdout(struct{ io.Writer }{stdout}).WithStderr(struct{ io.Writer }{stderr}).
		WithFSConfig(wazero.NewFSConfig().(sysfs.FSConfig).WithSysFSMount(&folder{root: root}, "/")).
		WithSysWalltime().WithSysNanotime().WithRandSource(rand.Reader).
		WithNanosleep(func(ns int64) { sleep(ctx, time.Duration(ns)) })
	for name, value := range p.env {
		config = config.WithEnv(name, value)
	}
	_, err = r.InstantiateModule(ctx, compiled, config)
	if exit, ok := errors.AsType[*sys.ExitError](err); ok {
		return &exitError{p.args[0], int(exit.ExitCode())}
	}
	if err != nil && ctx.Err() != nil {
		return fmt.Errorf("%s was stopped", p.args[0])
	}
	if err != nil {
		return fmt.Errorf("%s: %s", p.args[0], strings.TrimPrefix(err.Error(), "module[] "))
	}
	return nil
}

func stopAtCalls(ctx context.Context) context.Context {
	stop := experimental.FunctionListenerFunc(func(ctx context.Context, _ api.Module, _ api.FunctionDefinition, _ []uint64, _ experimental.StackIterator) {
		if ctx.Err() != nil {
			panic(ctx.Err()) // wazero unwinds the guest, and returns it as an error
		}
	})
	return experimental.WithFunctionListenerFactory(ctx, experimental.FunctionListenerFactoryFunc(func(api.FunctionDefinition) experimental.FunctionListener { return stop }))
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

type exitError struct {
	module string
	status int
}

func (e *exitError) Error() string { return fmt.Sprintf("%s: exit status %d", e.module, e.status) }
func (e *exitError) ExitCode() int { return e.status }
