package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/host/internal/ui/local"
	"github.com/hypha-host/hypha/sdk"
)

// A localNetwork is the hosts of one `job run --local`, all in this process.
type localNetwork struct {
	head    *host.Host // the gateway, scheduler and data node
	workers []*host.Host
}

// startLocal starts a network on loopback whose workers are each large enough
// for job. Of user it takes only the state folder, the dashboard and whatever
// concerns plugins and executors.
func startLocal(ctx context.Context, user host.Config, job jobfile.Job, place local.Host) (*localNetwork, error) {
	each := job.Resources(job.Role())
	if job.Kind == jobfile.KindTrain {
		each, place.Workers = each.Add(job.Resources(sdk.RoleAggregator)), max(place.Workers, job.Train.Aggregators)
	}
	if job.Data.Private != "" && !job.Train.SitesAggregate {
		place.Workers = job.Workers.Count + job.Train.Aggregators
	}
	base := host.Config{
		StateDir: user.StateDir, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Logger: user.Logger,
		Stock: user.Stock, Plugins: user.Plugins, PluginSettings: user.PluginSettings, Arbiter: user.Arbiter,
		CPU: each.CPU, Memory: each.Memory, GPUs: user.GPUs, Price: user.Price,
		Grants: host.Grants{AllowCommands: true, FetchHosts: []string{"*"}, Executors: stockExecutors(job)},
	}
	maps.Copy(base.Grants.Executors, user.Grants.Executors)

	cfg := base
	cfg.Roles, cfg.HTTP = []string{"gateway", "scheduler", "data"}, user.HTTP
	head, err := host.Start(local.With(ctx, place), cfg)
	if err != nil {
		return nil, err
	}
	n := &localNetwork{head, make([]*host.Host, place.Workers)}
	// They are all alike, so the first failure speaks for the rest.
	err = cmp.Or(n.eachWorker(func(i int) (err error) {
		cfg, place := base, place
		cfg.StateDir, place.Number = filepath.Join(base.StateDir, fmt.Sprint("worker-", i+1)), i
		cfg.Roles, cfg.Peers = []string{"worker"}, head.Addrs()[:1]
		cfg.Name, cfg.Labels = filepath.Base(cfg.StateDir), job.Workers.Require
		if cfg.Grants.Private, err = localSite(job, i); err != nil {
			return err
		}
		if n.workers[i], err = host.Start(local.With(ctx, place), cfg); err != nil {
			return err
		}
		return checkExecutor(ctx, cfg.StateDir, job.Workers.Executor)
	})...)
	if err != nil {
		return nil, errors.Join(err, n.close())
	}
	return n, nil
}

// localSite grants a worker the folder that stands in for a site's.
func localSite(job jobfile.Job, worker int) (map[string]host.Private, error) {
	name := job.Data.Private
	if name == "" || worker >= job.Workers.Count {
		return nil, nil
	}
	path := job.Path(fmt.Sprint(name, "-", worker+1))
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("data.private: under --local, each site is a numbered folder beside the job file, and there is no %s", path)
	}
	return map[string]host.Private{name: {Path: path, Schedulers: []string{"local"}}}, nil
}

// stockExecutors are those that an operator would have to name in a config file.
func stockExecutors(job jobfile.Job) map[string]host.Executor {
	causalLM := host.Executor{Command: []string{"python3", "-m", "hypha_bridge.causal_lm"}}
	if job.Workers.GPU > 0 {
		causalLM.Plugin = "gpu"
	}
	return map[string]host.Executor{"causal-lm": causalLM}
}

// checkExecutor spares a job the wait for a worker that will never come.
func checkExecutor(ctx context.Context, state, executor string) error {
	var status admin.Status
	if err := admin.Call(ctx, state, http.MethodGet, "/status", nil, &status); err != nil {
		return err
	}
	if names := status.Worker.Executors; !slices.Contains(names, executor) {
		return fmt.Errorf("workers.executor is %q, and there are only %s; choose one of those, or add yours with --plugins or --config", executor, strings.Join(names, ", "))
	}
	return nil
}

func (n *localNetwork) eachWorker(f func(i int) error) []error {
	failures := make([]error, len(n.workers))
	var all sync.WaitGroup
	for i := range n.workers {
		all.Go(func() { failures[i] = f(i) })
	}
	all.Wait()
	return failures
}

func (n *localNetwork) close() error {
	failures := n.eachWorker(func(i int) error {
		if n.workers[i] == nil {
			return nil
		}
		return n.workers[i].Close()
	})
	return errors.Join(append(failures, n.head.Close())...)
}
