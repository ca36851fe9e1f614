// Package host runs a Hypha node inside a Go program: a peer with a DHT, and
// any of the gateway, scheduler, worker and data roles. The `hypha` commands
// reach it through its state folder, as they do any other.
package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/core/rpc"
	"github.com/hypha-host/hypha/host/internal/data/catalog"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/host/internal/ui/local"
	"github.com/hypha-host/hypha/sdk"
)

// ServeChild must be the first call in the main function of a program that
// starts a host. A host starts its own binary again for stock plugins and for
// tasks. In such a child ServeChild does that work and exits. Otherwise it
// returns at once.
func ServeChild(stock []sdk.Plugin) { plugin.ServeChild(stock) }

// A Host is a running node.
type Host struct {
	cfg     Config
	local   *local.Host // nil unless the host is part of a `job run --local`
	api     admin.API
	calls   *rpc.Endpoint
	names   atomic.Pointer[keyNames]
	web     net.Listener  // the dashboard's, if there is one
	started chan struct{} // closed once api no longer changes

	closers []func() error // in the order of starting
	closing sync.Once
	err     error
}

// Start brings a host up. The context bounds the start alone.
func Start(ctx context.Context, cfg Config) (*Host, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	h := &Host{cfg: cfg, local: local.From(ctx), started: make(chan struct{})}
	var err error
	for _, step := range []func(context.Context) error{h.lockState, h.bindDashboard, h.startNetwork, h.loadPlugins, h.startDHT, h.startRoles} {
		if err == nil {
			err = step(ctx)
		}
	}
	close(h.started)
	if err == nil {
		h.serveDashboard()
		err = h.serveLocally()
	}
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

func (h *Host) onClose(f func() error) { h.closers = append(h.closers, f) }

func (h *Host) path(name string) string { return filepath.Join(h.cfg.StateDir, name) }

// lockState keeps a second host off the folder. The kernel lets go of the lock
// however the process ends.
func (h *Host) lockState(context.Context) (err error) {
	if h.cfg.StateDir, err = filepath.Abs(h.cfg.StateDir); err != nil {
		return err
	}
	if err := os.MkdirAll(h.cfg.StateDir, 0o700); err != nil {
		return fmt.Errorf("state folder: %w", err)
	}
	if _, err := os.Stat(h.path("lock")); err != nil {
		// A host empties or overwrites these, so they must be its own.
		for _, name := range []string{"tasks", "manifests", "plugin-cache", "jobs", "admin.json"} {
			if _, err := os.Lstat(h.path(name)); err == nil {
				return fmt.Errorf("%s is not a host's folder, and holds %q, which a host would replace; name a new folder with --state", h.cfg.StateDir, name)
			}
		}
	}
	lock, err := os.OpenFile(h.path("lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return fmt.Errorf("state folder: %w", err)
	}
	h.onClose(lock.Close)
	if err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		if h.local != nil {
			return local.ErrTaken
		}
		return fmt.Errorf("another host is running on %s; give this one a folder of its own with --state", h.cfg.StateDir)
	}
	return err
}

func (h *Host) startNetwork(ctx context.Context) (err error) {
	c := h.cfg
	var roles []network.Role
	for _, role := range c.Roles {
		roles = append(roles, network.Role(role))
	}
	h.api.Network, err = network.Start(ctx, network.Config{
		StateDir: c.StateDir, Roles: roles, Listen: c.Listen, Peers: c.Peers, Announce: c.Announce,
		Join: c.Join, Open: c.Open, Client: c.Client, Logger: c.Logger, Now: c.now, Options: c.Libp2p,
		Name: c.Name, Labels: c.Labels, Version: c.Version,
	})
	if err == nil {
		h.onClose(h.api.Network.Close)
		h.cfg.Logger = h.api.Network.Logger()
	}
	return err
}

func (h *Host) plays(role network.Role) bool {
	return !h.cfg.Open && slices.Contains(h.api.Network.Roles(), role)
}

// compilePatience lets a cached or small module be there from the start.
const compilePatience = 3 * time.Second

func (h *Host) loadPlugins(ctx context.Context) (err error) {
	c := plugin.Config{
		Dir: h.cfg.Plugins, CacheDir: h.path("plugin-cache"), Stock: h.cfg.Stock, InProcess: h.cfg.InProcess,
		Kinds: []plugin.Kind{plugin.Validator}, Arbiter: h.cfg.Arbiter, Settings: h.cfg.PluginSettings, Logger: h.cfg.Logger,
		Version: h.cfg.Version, File: h.cfg.ConfigFile,
	}
	if h.local == nil {
		c.StateDir, c.Patience = h.cfg.StateDir, compilePatience
	}
	h.learnKeyNames(c.Settings)
	if h.cfg.Reload != nil {
		c.Reread = func() (string, map[string]map[string]any, error) {
			next, err := h.cfg.Reload()
			if err == nil {
				h.learnKeyNames(next.PluginSettings)
			}
			return next.Arbiter, next.PluginSettings, err
		}
	}
	if h.plays(network.Scheduler) {
		c.Kinds = append(c.Kinds, plugin.Strategy)
	}
	if h.plays(network.Worker) {
		c.Kinds = append(c.Kinds, plugin.Arbiter, plugin.Executor)
	}
	if h.api.Plugins, err = plugin.Load(ctx, c); err == nil {
		h.onClose(h.api.Plugins.Close)
	}
	return err
}

func (h *Host) startDHT(context.Context) (err error) {
	n := h.api.Network
	options := []dht.Option{dht.WithLogger(h.cfg.Logger), dht.WithClock(h.cfg.now), dht.WithCheck(h.checkRecords)}
	if h.cfg.Open {
		options = append(options, dht.WithHivemind())
	} else {
		options = append(options, dht.RequireNames())
	}
	if h.cfg.Client {
		options = append(options, dht.ClientMode())
	}
	if h.cfg.Rendezvous != "" {
		options = append(options, dht.WithRendezvous(n.Router(), h.cfg.Rendezvous))
	}
	if h.api.DHT, err = dht.New(n.Host(), options...); err != nil {
		return err
	}
	h.onClose(h.api.DHT.Close)
	h.api.Catalog = catalog.Catalog{DHT: h.api.DHT, Network: n, Now: h.cfg.now}
	return nil
}

func (h *Host) serveLocally() error {
	if h.cfg.InProcess {
		return nil
	}
	server, err := admin.Serve(h.cfg.StateDir, h.api.Handler())
	if err == nil {
		h.onClose(server.Close)
	}
	return err
}

// ID returns the host's lasting identity.
func (h *Host) ID() peer.ID { return h.api.Network.ID() }

// Addrs returns the host's addresses, each ready for another's Config.Peers.
func (h *Host) Addrs() []string { return h.api.Network.Addrs() }

// DHT returns the host's node of the record store.
func (h *Host) DHT() *dht.DHT { return h.api.DHT }

// Drain has the host's worker stop offering and hand in its work. It returns
// when the worker is idle or ctx ends. Call Close next.
func (h *Host) Drain(ctx context.Context) {
	if h.api.Worker != nil {
		h.api.Worker.Drain(ctx)
	}
}

// Close stops the host's tasks, releases its leases, and waits for all that it
// started. Its jobs resume when a host next starts on the same folder.
func (h *Host) Close() error {
	h.closing.Do(func() {
		for _, stop := range slices.Backward(h.closers) {
			h.err = errors.Join(h.err, stop())
		}
	})
	return h.err
}
