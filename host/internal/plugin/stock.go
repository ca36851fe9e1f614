package plugin

import (
	"context"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
	"github.com/hypha-host/hypha/sdk/wire/process"
)

// envStock tells this binary that it was started to be its stock plugins.
const envStock = "HYPHA_STOCK_PLUGINS"

// ServeChild does this process's work and exits, if a host started it as its
// stock plugins, as a task or as a supervisor. Otherwise it returns. A program
// that starts a host calls it first.
func ServeChild(stock []sdk.Plugin) {
	launcher.ServeChild()
	if os.Getenv(envStock) == "" {
		return
	}
	_ = os.Unsetenv(envStock) // a task may itself run hypha
	byAddress := map[string]sdk.Plugin{}
	for _, p := range stock {
		byAddress[peek(p.Manifest).address()] = p
	}
	name := os.Getenv(wire.EnvTask)
	if name == "" {
		process.Serve(multiplex(byAddress))
		os.Exit(0)
	}
	p, ok := byAddress[key{Executor, name}.address()]
	if !ok {
		fmt.Fprintf(os.Stderr, "this program has no stock executor %q\n", name)
		os.Exit(1)
	}
	sdk.Serve(p)
}

func multiplex(plugins map[string]sdk.Plugin) wire.Handler {
	handlers := map[string]func() wire.Handler{}
	for address, p := range plugins {
		handlers[address] = sync.OnceValue(p.Handler)
	}
	return func(call *wire.Call) *wire.Reply {
		if handler, ok := handlers[call.Plugin]; ok {
			return handler()(call)
		}
		return &wire.Reply{Error: "the program did not pass this stock plugin to ServeChild"}
	}
}

func (s *Set) loadStock(ctx context.Context) error {
	var wanted []*plugin
	for _, stock := range s.cfg.Stock {
		m, err := manifest.Parse(stock.Manifest)
		if err != nil {
			return fmt.Errorf("the manifest of the stock %v: %w", peek(stock.Manifest), err)
		}
		p, on, err := s.newPlugin(m)
		if err != nil && !s.replacedAtStart(keyOf(m)) {
			return err
		}
		if err != nil {
			continue // the settings are meant for its replacement
		}
		p.stock, s.stock[p.key] = &stock, p
		if on {
			wanted = append(wanted, p)
		}
	}
	if len(wanted) == 0 {
		return nil
	}
	start := s.startStockChild
	if s.cfg.InProcess {
		start = startInProcess
	}
	if err := start(ctx, wanted); err != nil {
		return err
	}
	for _, p := range wanted {
		s.adopt(ctx, p)
	}
	return nil
}

func (s *Set) startStockChild(ctx context.Context, plugins []*plugin) error {
	spec := launcher.Spec{Args: []string{"stock-plugins"}, Env: append(deviceEnv(), envStock+"=1")}
	for _, p := range plugins {
		spec.Memory = max(spec.Memory, p.Memory)
	}
	c, err := startChild(ctx, spec, s.cfg.Logger.With("plugin", "stock"), func(ask asker) error {
		for _, p := range plugins {
			if err := p.greet(ask); err != nil {
				return fmt.Errorf("%v: %w", p.key, err)
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("starting the stock plugins: %w", err)
	}
	for _, p := range plugins {
		p.carrier = c.newLine()
	}
	s.wg.Go(func() {
		<-s.ctx.Done()
		c.close()
	})
	return nil
}

func startInProcess(_ context.Context, plugins []*plugin) error {
	for _, p := range plugins {
		d := direct(p.stock.Handler())
		if err := p.greet(d.answer); err != nil {
			return fmt.Errorf("%v: %w", p.key, err)
		}
		p.carrier = d
	}
	return nil
}

// direct carries calls within this process. It cannot enforce a time limit.
type direct wire.Handler

func (d direct) Ask(_ context.Context, call []byte, _ time.Duration) ([]byte, error) {
	return d.answer(call)
}

func (d direct) answer(data []byte) ([]byte, error) {
	call := new(wire.Call)
	if err := call.UnmarshalVT(data); err != nil {
		return nil, err
	}
	return d(call).MarshalVT()
}
