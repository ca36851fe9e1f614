package host

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/blobs"
	"github.com/hypha-host/hypha/host/internal/core/gossip"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/core/rpc"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/data/datanode"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/batch"
	"github.com/hypha-host/hypha/host/internal/jobs/command"
	"github.com/hypha-host/hypha/host/internal/jobs/serve"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/ui/dashboard"
	"github.com/hypha-host/hypha/host/internal/ui/remote"
	"github.com/hypha-host/hypha/host/internal/worker"
)

// startRoles starts the scheduler last, so that it stops first and can still
// release its leases on this very host.
func (h *Host) startRoles(context.Context) error {
	if h.cfg.Datasets != "" && !h.plays(network.Data) {
		return errors.New("--datasets needs the data role; add it to --roles")
	}
	if len(h.cfg.Submitters) > 0 && !h.plays(network.Scheduler) {
		return errors.New("--submitters needs the scheduler role; add it to --roles")
	}
	if h.cfg.Open {
		return nil
	}
	n := h.api.Network
	h.calls = rpc.New(n)
	h.onClose(infallible(h.calls.Close))
	files := transfer.New(n, h.open)
	h.onClose(infallible(files.Close))

	if h.plays(network.Data) {
		if err := h.startData(); err != nil {
			return err
		}
	}
	if h.plays(network.Worker) {
		if err := h.startWorker(files); err != nil {
			return err
		}
	}
	topic, err := gossip.Join(n, h.checkRequest, func(from peer.ID, data []byte) {
		if h.api.Worker == nil {
			return
		}
		if r, err := h.parseRequest(from, data); err == nil {
			h.api.Worker.Consider(r)
		}
	})
	if err != nil {
		return err
	}
	h.onClose(infallible(topic.Close))
	if !h.plays(network.Scheduler) {
		return nil
	}
	kinds := []scheduler.Kind{train.Kind{}, command.Kind{}, batch.Kind{}, serve.Kind{DialLocal: h.api.Worker.DialReplica}}
	h.api.Scheduler, err = scheduler.Start(scheduler.Config{
		Dir: h.path("jobs"), Hold: h.local != nil, Report: writeReport, Kinds: kinds,
		Network: n, Calls: h.calls, Topic: topic, Transfer: files,
		Catalog: h.api.Catalog, Plugins: h.api.Plugins, Logger: h.cfg.Logger,
	})
	if err != nil {
		return err
	}
	h.onClose(h.api.Scheduler.Close)
	h.api.Remote, err = remote.Start(remote.Config{
		Dir: h.path("jobs/outgoing"), Submitters: h.cfg.Submitters, MaySet: h.cfg.SubmittersMaySet,
		Scheduler: h.api.Scheduler, Network: n, Calls: h.calls, Transfer: files,
	})
	return err
}

func writeReport(dir string, job scheduler.Shared[scheduler.View]) error {
	detail, err := jobs.As[jobs.Detail](job, nil)
	return cmp.Or(err, dashboard.WriteReport(dir, detail))
}

func (h *Host) startData() (err error) {
	c := datanode.Config{Root: h.cfg.Datasets, Dir: h.path("manifests"), Catalog: h.api.Catalog, Logger: h.cfg.Logger}
	if h.local != nil {
		c.Extra = h.local.Datasets
	}
	if h.api.Data, err = datanode.Start(c); err == nil {
		h.onClose(infallible(h.api.Data.Close))
	}
	return err
}

func (h *Host) startWorker(files *transfer.Service) (err error) {
	c := worker.Config{
		Dir: h.path("tasks"), CPU: h.cfg.CPU, Memory: h.cfg.Memory, Price: h.cfg.Price, MaxPatience: h.cfg.MaxPatience,
		StateDir: h.cfg.StateDir, Notice: h.cfg.Drain, OwnersCPU: func() float64 { return 0 },
		Grants: h.cfg.grants(h.local != nil), InProcess: h.cfg.InProcess, SlicesOf: train.SlicesOf,
		Network: h.api.Network, Calls: h.calls, Transfer: files, DHT: h.api.DHT,
		Plugins: h.api.Plugins, Now: h.cfg.now, Logger: h.cfg.Logger,
	}
	if c.Blobs, err = blobs.Open(h.path("blobs"), h.cfg.Cache); err != nil {
		return err
	}
	if h.local != nil {
		c.Share, c.Shares = h.local.Number, h.local.Workers
	}
	if c.Grants.GPUs, err = worker.ChooseGPUs(h.cfg.GPUs, worker.Devices(c.Plugins.Executors())); err != nil {
		return err
	}
	for name, named := range c.Grants.Named {
		if _, ok := c.Plugins.Executors()[named.Plugin]; !ok {
			return fmt.Errorf(`executors.%s.plugin is %q, and this host has no such executor; use "process" or "gpu"`, name, named.Plugin)
		} else if c.Plugins.Demands(named.Plugin).Prepares && !c.Grants.Commands {
			return fmt.Errorf(`executors.%s.plugin is %q, which installs what a job asks for; use "process" or "gpu", or set allow_commands`, name, named.Plugin)
		}
	}
	if !h.cfg.InProcess {
		c.OwnersCPU = worker.OwnersCPU
		hidden := []string{h.cfg.StateDir}
		for _, private := range c.Grants.Private {
			hidden = append(hidden, private.Path)
		}
		c.Launcher, err = launcher.New(launcher.Config{Hide: hidden, Disk: c.Grants.Disk, Logger: c.Logger})
		if err != nil {
			return err
		}
		h.onClose(c.Launcher.Close)
	}
	if h.api.Worker, err = worker.Start(c); err == nil {
		h.onClose(h.api.Worker.Close)
	}
	return err
}

// open finds a file for a peer. The scope is a job's key, a dataset's digest or a ticket.
func (h *Host) open(to peer.ID, scope, digest string) (*os.File, error) {
	<-h.started
	var shelves []func(scope, digest string) (*os.File, error)
	if h.api.Data != nil {
		shelves = append(shelves, h.api.Data.Open)
	}
	if h.api.Worker != nil {
		shelves = append(shelves, h.api.Worker.Open)
	}
	if h.api.Scheduler != nil {
		shelves = append(shelves, h.api.Scheduler.Open)
	}
	if h.api.Remote != nil {
		shelves = append(shelves, func(scope, digest string) (*os.File, error) { return h.api.Remote.Open(to, scope, digest) })
	}
	for _, open := range shelves {
		if f, err := open(scope, digest); err == nil {
			return f, nil
		}
	}
	return nil, errors.New("it does not hold that file")
}

func infallible(stop func()) func() error {
	return func() error {
		stop()
		return nil
	}
}
