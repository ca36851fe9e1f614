package plugin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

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
