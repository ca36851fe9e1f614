// Package sandbox runs WASM plugins. A module gets a clock, random numbers and
// a log: no files, network or environment. Its memory is capped, and it is
// stopped when its time is up.
package sandbox

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/experimental"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"

	"github.com/hypha-host/hypha/sdk/wire"
)

const (
	pageSize = 64 << 10
	maxPages = 1<<16 - 1
)

// Config is what a module is given.
type Config struct {
	Memory   int64     // bytes, for each instance
	CacheDir string    // keeps compiled code; may be empty
	Output   io.Writer // its standard output and error
}

// A Module is compiled code.
type Module struct {
	cfg      Config
	cache    wazero.CompilationCache // nil without a folder
	runtime  wazero.Runtime
	compiled wazero.CompiledModule
}

// Compile compiles the module, or finds it in the cache. It returns when ctx ends.
func (c *Code) Compile(ctx context.Context, cfg Config) (*Module, error) {
	// Only with several workers does wazero look at the context between functions.
	return abandonable(ctx, func() (*Module, error) { return c.compile(experimental.WithCompilationWorkers(ctx, 2), cfg) })
}

// abandonable stops waiting for work when ctx ends. Nothing can interrupt wazero
// within a function, so the goroutine then cleans up after itself.
func abandonable(ctx context.Context, work func() (*Module, error)) (*Module, error) {
	var m *Module
	done := make(chan error)
	go func() {
		var err error
		m, err = work()
		select {
		case done <- err:
		case <-ctx.Done():
			if m != nil {
				m.Close()
			}
		}
	}()
	select {
	case err := <-done:
		if err != nil {
			return nil, cmp.Or(context.Cause(ctx), err)
		}
		return m, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (c *Code) compile(ctx context.Context, cfg Config) (*Module, error) {
	metered, tick, err := c.meter()
	if err != nil {
		return nil, invalid(err)
	}
	if cfg.CacheDir != "" {
		dir := cacheEntry(cfg.CacheDir, sha256.Sum256(metered))
		if m, err := compile(ctx, metered, tick, cfg, dir); err == nil || ctx.Err() != nil {
			return m, err
		}
		// A cache that is damaged, full or read-only must not cost a plugin.
		os.RemoveAll(dir)
	}
	return compile(ctx, metered, tick, cfg, "")
}

func compile(ctx context.Context, code []byte, tick uint32, cfg Config, cacheDir string) (_ *Module, err error) {
	m := &Module{cfg: cfg}
	rc := wazero.NewRuntimeConfig().WithMemoryLimitPages(m.pages()).WithDebugInfoEnabled(false)
	if cacheDir != "" {
		if m.cache, err = wazero.NewCompilationCacheWithDir(cacheDir); err != nil {
			return nil, err
		}
		rc = rc.WithCompilationCache(m.cache)
	}
	m.runtime = wazero.NewRuntimeWithConfig(ctx, rc)
	defer func() {
		if err != nil {
			m.Close()
		}
	}()
	// A system call can be long, so each one looks at the time too.
	if _, err := wasi_snapshot_preview1.Instantiate(stoppable(ctx, func(api.FunctionDefinition) bool { return true }), m.runtime); err != nil {
		return nil, err
	}
	ctx = stoppable(ctx, func(f api.FunctionDefinition) bool { return f.Index() == tick })
	if m.compiled, err = m.runtime.CompileModule(ctx, code); err != nil {
		return nil, invalid(err)
	}
	return m, nil
}

func (m *Module) pages() uint32 { return uint32(min(m.cfg.Memory/pageSize, maxPages)) }

// stoppable has the chosen functions abort a call whose context has ended.
func stoppable(ctx context.Context, chosen func(api.FunctionDefinition) bool) context.Context {
	check := experimental.FunctionListenerFunc(func(ctx context.Context, _ api.Module, _ api.FunctionDefinition, _ []uint64, _ experimental.StackIterator) {
		if err := ctx.Err(); err != nil {
			panic(err) // wazero unwinds the guest, and returns it as an error
		}
	})
	return experimental.WithFunctionListenerFactory(ctx, experimental.FunctionListenerFactoryFunc(func(f api.FunctionDefinition) experimental.FunctionListener {
		if chosen(f) {
			return check
		}
		return nil
	}))
}

// Describe puts an encoded Describe call to a new instance of either form.
func (m *Module) Describe(ctx context.Context, call []byte, timeout time.Duration) ([]byte, error) {
	ctx, cancel := withTimeout(ctx, timeout)
	defer cancel()
	if m.compiled.ExportedFunctions()["_start"] == nil {
		in, err := m.instantiate(ctx)
		if err != nil {
			return nil, err
		}
		defer in.close()
		return in.ask(ctx, call)
	}
	ctx, free, err := m.reserve(ctx)
	if err != nil {
		return nil, err
	}
	defer free()
	var reply cappedBuffer
	module, err := m.runtime.InstantiateModule(ctx, m.compiled, m.moduleConfig(&console{ctx, m.cfg.Output}).WithArgs("plugin", wire.ArgDescribe).WithStdout(&console{ctx, &reply}))
	if err != nil {
		return nil, failure(ctx, err)
	}
	return reply.data.Bytes(), module.Close(ctx)
}

func (m *Module) moduleConfig(out *console) wazero.ModuleConfig {
	// Sleeping is left to return at once, because a real sleep cannot be stopped.
	return wazero.NewModuleConfig().WithName("").WithArgs("plugin").WithStdout(out).WithStderr(out).
		WithSysWalltime().WithSysNanotime().WithRandSource(rand.Reader)
}

// checkExports says what keeps a reactor from being a plugin.
func (m *Module) checkExports() error {
	exports := m.compiled.ExportedFunctions()
	for name := range exports {
		if strings.HasPrefix(name, "hypha_v") && exports[wire.ExportCall] == nil && !strings.HasPrefix(name, "hypha_v1_") {
			return fmt.Errorf("it exports %.40q, so it was built for another SDK version; this host speaks version %d", name, wire.Version)
		}
	}
	for _, want := range []struct {
		name   string
		result api.ValueType
	}{{wire.ExportCall, api.ValueTypeI64}, {wire.ExportBuffer, api.ValueTypeI32}} {
		f := exports[want.name]
		if f == nil || !slices.Equal(f.ParamTypes(), []api.ValueType{api.ValueTypeI32}) || !slices.Equal(f.ResultTypes(), []api.ValueType{want.result}) {
			return fmt.Errorf("it does not export the function %s(i32) %s", want.name, api.ValueTypeName(want.result))
		}
	}
	if m.compiled.ExportedMemories()["memory"] == nil {
		return errors.New(`it does not export its memory as "memory"`)
	}
	return nil
}

// Close frees the code. No call may be in progress.
func (m *Module) Close() {
	ctx := context.Background()
	if m.compiled != nil {
		m.compiled.Close(ctx)
	}
	m.runtime.Close(ctx)
	if m.cache != nil {
		m.cache.Close(ctx)
	}
}

// A console takes an instance's output while its call has time. One system call
// can ask for millions of large writes, and nothing else would stop it.
type console struct {
	call context.Context
	w    io.Writer
}

func (c *console) Write(p []byte) (int, error) {
	if err := c.call.Err(); err != nil {
		return 0, err
	}
	return c.w.Write(p)
}

type cappedBuffer struct{ data bytes.Buffer }

func (b *cappedBuffer) Write(p []byte) (int, error) {
	if b.data.Len()+len(p) > wire.MaxReply {
		return 0, io.ErrShortWrite
	}
	return b.data.Write(p)
}
