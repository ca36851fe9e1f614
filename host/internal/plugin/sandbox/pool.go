package sandbox

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/tetratelabs/wazero/api"

	"github.com/hypha-host/hypha/sdk/wire"
)

const maxInstances = 4

// A Pool lends each call an instance of its own. One that fails is discarded,
// since its memory may be in any state.
type Pool struct {
	module       *Module
	startTimeout time.Duration
	greet        func(ask func([]byte) ([]byte, error)) error

	idle   chan *instance
	vacant chan struct{} // one token for each instance that may yet be made
	closed chan struct{}
}

// NewPool makes the first instance of a reactor. Each instance is handed to
// greet before its first use.
func (m *Module) NewPool(ctx context.Context, startTimeout time.Duration, greet func(ask func([]byte) ([]byte, error)) error) (*Pool, error) {
	size := min(max(runtime.GOMAXPROCS(0), 2), maxInstances)
	p := &Pool{m, startTimeout, greet, make(chan *instance, size), make(chan struct{}, size), make(chan struct{})}
	first, err := p.create(ctx)
	if err != nil {
		return nil, err
	}
	p.idle <- first
	for range size - 1 {
		p.vacant <- struct{}{}
	}
	return p, nil
}

func (p *Pool) create(ctx context.Context) (*instance, error) {
	ctx, cancel := withTimeout(ctx, p.startTimeout)
	defer cancel()
	in, err := p.module.instantiate(ctx)
	if err != nil {
		return nil, err
	}
	if err := p.greet(func(call []byte) ([]byte, error) { return in.ask(ctx, call) }); err != nil {
		in.close()
		return nil, err
	}
	return in, nil
}

// Ask returns the module's reply to a call. The timeout bounds the wait for an
// instance, and then the call.
func (p *Pool) Ask(ctx context.Context, call []byte, timeout time.Duration) ([]byte, error) {
	in, err := p.take(ctx, timeout)
	if err != nil {
		return nil, err
	}
	ctx, cancel := withTimeout(ctx, timeout)
	defer cancel()
	reply, err := in.ask(ctx, call)
	if err != nil {
		in.close()
		p.vacant <- struct{}{}
		return nil, err
	}
	p.idle <- in
	return reply, nil
}

func (p *Pool) take(ctx context.Context, timeout time.Duration) (*instance, error) {
	select {
	case in := <-p.idle:
		return in, nil
	default:
	}
	select {
	case in := <-p.idle:
		return in, nil
	case <-p.vacant:
		in, err := p.create(ctx)
		if err != nil {
			p.vacant <- struct{}{}
		}
		return in, err
	case <-time.After(timeout):
		return nil, fmt.Errorf("it was busy for %v", timeout)
	case <-p.closed:
		return nil, errors.New("it was unloaded")
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Close waits for the calls in progress, and frees the instances.
func (p *Pool) Close() {
	close(p.closed)
	for range cap(p.idle) {
		select {
		case in := <-p.idle:
			in.close()
		case <-p.vacant:
		}
	}
}

type instance struct {
	module       api.Module
	buffer, call api.Function
	console      *console
	limit        int64
	free         func()
}

func (m *Module) instantiate(ctx context.Context) (*instance, error) {
	if err := m.checkExports(); err != nil {
		return nil, err
	}
	ctx, free, err := m.reserve(ctx)
	if err != nil {
		return nil, err
	}
	out := &console{ctx, m.cfg.Output}
	module, err := m.runtime.InstantiateModule(ctx, m.compiled, m.moduleConfig(out).WithStartFunctions("_initialize"))
	if err == nil && module.IsClosed() {
		err = errors.New("it exited while starting")
	}
	if err != nil {
		free()
		return nil, failure(ctx, err)
	}
	return &instance{module, module.ExportedFunction(wire.ExportBuffer), module.ExportedFunction(wire.ExportCall), out, m.cfg.Memory, free}, nil
}

func (in *instance) ask(ctx context.Context, call []byte) ([]byte, error) {
	in.console.call = ctx
	stack := []uint64{uint64(len(call))}
	if err := in.buffer.CallWithStack(ctx, stack); err != nil {
		return nil, in.failure(ctx, err)
	}
	if at := uint32(stack[0]); at == 0 || !in.module.Memory().Write(at, call) {
		return nil, fmt.Errorf("it has no buffer for a call of %d bytes", len(call))
	}
	stack[0] = uint64(len(call))
	if err := in.call.CallWithStack(ctx, stack); err != nil {
		return nil, in.failure(ctx, err)
	}
	at, size := uint32(stack[0]>>32), uint32(stack[0])
	reply, ok := in.module.Memory().Read(at, size)
	if !ok || size > wire.MaxReply {
		return nil, fmt.Errorf("its reply of %d bytes at %#x is outside its memory or over the limit of %d", size, at, wire.MaxReply)
	}
	return bytes.Clone(reply), nil
}

func (in *instance) failure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	using := humanize.IBytes(uint64(in.module.Memory().Size()))
	return fmt.Errorf("%w, with %s of its %s of memory in use", failure(ctx, err), using, humanize.IBytes(uint64(in.limit)))
}

func (in *instance) close() {
	in.module.Close(context.Background())
	in.free()
}

func withTimeout(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, timeout, overtime(timeout))
}

type overtime time.Duration

func (o overtime) Error() string { return fmt.Sprintf("it did not answer within %v", time.Duration(o)) }

func failure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	first, _, _ := strings.Cut(err.Error(), "\n") // a stack trace follows
	return fmt.Errorf("it crashed (%.200q)", first)
}
