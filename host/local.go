package host

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/hypha-host/hypha/sdk"
)

// Local describes a private network on this machine, for the user's own jobs.
// Their commands are allowed, they have the user's environment and files, and
// they may fetch from anywhere.
type Local struct {
	Workers  int
	Each     sdk.Resources     // what each worker offers; they share the machine's GPUs
	Executor string            // the one that the workers must have
	Datasets map[string]string // folders, by name
}

// A seat is a host's place in a Local network.
type seat struct {
	Local
	number int
}

// StartLocal starts a Local network on loopback, with the plugins, settings and
// named executors of cfg. It returns the scheduler's host, whose Close closes
// them all. Interrupted jobs in cfg.StateDir do not resume by themselves.
func StartLocal(ctx context.Context, cfg Config, local Local) (*Host, error) {
	base := Config{
		StateDir: cfg.StateDir, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Logger: cfg.Logger,
		Stock: cfg.Stock, Plugins: cfg.Plugins, PluginSettings: cfg.PluginSettings, Arbiter: cfg.Arbiter,
		CPU: local.Each.CPU, Memory: local.Each.Memory, Price: cfg.Price,
		Grants: Grants{AllowCommands: true, FetchHosts: []string{"*"}, Executors: cfg.Grants.Executors},
		local:  &seat{Local: local},
	}
	own := base
	own.Roles, own.HTTP, own.Datasets = []string{"gateway", "scheduler", "data"}, cfg.HTTP, cfg.Datasets
	head, err := Start(ctx, own)
	if err != nil {
		return nil, err
	}

	workers := make([]*Host, local.Workers)
	failures := make([]error, local.Workers)
	each := func(f func(i int)) {
		var all sync.WaitGroup
		for i := range workers {
			all.Go(func() { f(i) })
		}
		all.Wait()
	}
	each(func(i int) {
		c := base
		c.StateDir, c.local = filepath.Join(cfg.StateDir, fmt.Sprint("worker-", i+1)), &seat{local, i}
		c.Roles, c.Peers = []string{"worker"}, head.Addrs()[:1]
		if workers[i], failures[i] = Start(ctx, c); failures[i] == nil {
			failures[i] = workers[i].offers(local.Executor)
		}
	})
	head.onClose(func() error {
		each(func(i int) {
			if failures[i] = nil; workers[i] != nil {
				failures[i] = workers[i].Close()
			}
		})
		return errors.Join(failures...)
	})
	for _, err := range failures {
		if err != nil {
			return nil, errors.Join(err, head.Close())
		}
	}
	return head, nil
}

func (h *Host) offers(executor string) error {
	if names := h.api.Status().Worker.Executors; executor != "" && !slices.Contains(names, executor) {
		return fmt.Errorf("workers.executor is %q, and there are only %s; choose one of those, or add yours with --plugins or --config", executor, strings.Join(names, ", "))
	}
	return nil
}
