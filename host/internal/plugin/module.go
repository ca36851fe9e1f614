package plugin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/host/internal/plugin/sandbox"
	"github.com/hypha-host/hypha/sdk/wire"
)

// describeMemory is what a module gets until its manifest is known.
const describeMemory = 128 << 20

// compileTimeout is some twenty times what a Go module takes on one slow core.
const compileTimeout = 2 * time.Minute

func withCompileTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, compileTimeout, fmt.Errorf("it did not compile within %v; build it smaller, with optimisation", compileTimeout))
}

var (
	errCommand = errors.New("it exports _start, so it is a WASI command, and only an executor may be one; build a reactor with `hypha plugin build`, " +
		"Go's -buildmode=c-shared, clang's -mexec-model=reactor, Rust's crate-type cdylib or AssemblyScript's --exportStart _initialize")
	errReactor = errors.New("an executor must be a WASI command, and it has no _start; build it with `hypha plugin build`, " +
		"or with `GOOS=wasip1 GOARCH=wasm go build` and no -buildmode")
)

func (s *Set) compile(ctx context.Context, code *sandbox.Code, memory int64, out *output) (*sandbox.Module, error) {
	cfg := sandbox.Config{Memory: memory, Output: out}
	if s.cfg.CacheDir != "" {
		cfg.CacheDir = filepath.Join(s.cfg.CacheDir, "wasm")
	}
	ctx, cancel := withCompileTimeout(ctx)
	defer cancel()
	return code.Compile(ctx, cfg)
}

func (s *Set) startModule(ctx context.Context, p *plugin, content []byte) error {
	code, err := sandbox.Parse(content)
	switch {
	case err != nil:
		return err
	case p.Kind == Executor && code.IsCommand():
		// Its tasks compile it, each in its own process. A module has no
		// devices and runs no commands, so an empty reply answers a probe.
		p.carrier = direct(func(*wire.Call) *wire.Reply { return new(wire.Reply) })
		ctx, cancel := withCompileTimeout(ctx)
		defer cancel()
		return code.Validate(ctx)
	case p.Kind == Executor:
		return errReactor
	case code.IsCommand():
		return errCommand
	}
	out := newOutput(s.cfg.Logger.With("plugin", p.Name))
	module, err := s.compile(ctx, code, p.Memory, out)
	if err != nil {
		return err
	}
	p.cleanup = append(p.cleanup, module.Close)
	pool, err := module.NewPool(ctx, max(p.Timeout, startTimeout/4), p.greet)
	if err != nil {
		return out.annotate(err)
	}
	p.carrier, p.cleanup = &pooled{pool, out}, append(p.cleanup, pool.Close)
	return nil
}

// pooled adds a module's last words to its failures.
type pooled struct {
	pool   *sandbox.Pool
	output *output
}

func (p *pooled) Ask(ctx context.Context, call []byte, timeout time.Duration) ([]byte, error) {
	reply, err := p.pool.Ask(ctx, call, timeout)
	if err != nil {
		err = p.output.annotate(err)
		p.output.forget()
	}
	return reply, err
}

// describeModule asks a bare module for its manifest. One that carries none is
// named after its file.
func (s *Set) describeModule(ctx context.Context, file string, content []byte) (*manifest.Manifest, error) {
	code, err := sandbox.Parse(content)
	if err != nil {
		return nil, err
	}
	name := nameOfFile(file)
	out := newOutput(s.cfg.Logger.With("plugin", name))
	module, err := s.compile(ctx, code, describeMemory, out)
	if err != nil {
		return nil, err
	}
	defer module.Close()
	reply, err := new(plugin).exchange(func(call []byte) ([]byte, error) {
		return module.Describe(ctx, call, startTimeout/4)
	}, describeCall())
	if code.IsCommand() && len(reply.GetDescription().GetKinds()) == 0 {
		return nil, errors.Join(err, errCommand)
	} else if err != nil {
		return nil, out.annotate(err)
	}
	data, kinds := reply.GetDescription().GetManifest(), reply.GetDescription().GetKinds()
	if len(data) == 0 {
		if len(kinds) != 1 {
			return nil, fmt.Errorf("it implements %s, and a bare module must be of one kind; put it in a folder with a %s", printable.Brief(list(kinds)), manifest.FileName)
		}
		data, _ = json.Marshal(map[string]any{"name": name, "kind": kinds[0], "sdk": wire.Version, "runtime": manifest.WASM})
	}
	m, err := manifest.ParseBare(data)
	if err != nil {
		return nil, fmt.Errorf("the manifest that follows from the module and its file's name: %w", err)
	}
	return m, nil
}
