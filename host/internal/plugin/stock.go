package plugin

import (
	"cmp"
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
// stock plugins or as a task. Otherwise it returns. A program
// that starts a host calls it first.
func ServeChild(stock []sdk.Plugin) {
	launcher.Enter()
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
	var plugins, wanted []*plugin
	for _, stock := range s.cfg.Stock {
		p, on, err := s.newStock(stock)
		if err != nil {
			return err
		} else if p != nil {
			plugins = append(plugins, p)
		}
		if on {
			wanted = append(wanted, p)
		}
	}
	if err := s.startStock(ctx, wanted); err != nil {
		return err
	}
	s.change(func() {
		for _, p := range plugins {
			s.stock[p.key] = &source{key: p.key, plugin: p}
		}
	})
	return nil
}

// newStock returns no plugin if the settings are meant for its replacement.
func (s *Set) newStock(stock sdk.Plugin) (p *plugin, wanted bool, err error) {
	m, err := manifest.Parse(stock.Manifest)
	if err != nil {
		return nil, false, fmt.Errorf("the manifest of the stock %v: %w", peek(stock.Manifest), err)
	}
	m.Version = cmp.Or(m.Version, s.cfg.Version)
	if p, wanted, err = s.newPlugin(m, s.cfg.Settings); err != nil && s.replaced(p.key) {
		return nil, false, nil
	}
	p.stock = &stock
	return p, wanted, err
}

// reloadStock starts a stock plugin again with new settings, in a process of its
// own, since an instance is configured only once.
func (s *Set) reloadStock(stock sdk.Plugin) {
	p, wanted, err := s.newStock(stock)
	if p == nil {
		return
	} else if err == nil && wanted {
		err = s.startStock(s.ctx, []*plugin{p})
	}
	src, old := &source{key: p.key, plugin: p, err: err}, cmp.Or(s.stock[p.key], &source{}).plugin
	if err != nil {
		src.plugin = old
	}
	s.change(func() { s.stock[p.key] = src })
	if s.announce(src); err == nil && old != nil {
		old.release()
	}
}

func (s *Set) startStock(ctx context.Context, plugins []*plugin) error {
	if len(plugins) == 0 {
		return nil
	}
	start := s.startStockChild
	if s.cfg.InProcess {
		start = startInProcess
	}
	if err := start(ctx, plugins); err != nil {
		return err
	}
	for _, p := range plugins {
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
		return fmt.Errorf("stock plugins: %w", err)
	}
	var serving sync.WaitGroup
	for _, p := range plugins {
		serving.Add(1)
		p.carrier, p.cleanup = c.newLine(), append(p.cleanup, serving.Done)
	}
	s.wg.Go(func() {
		serving.Wait()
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
