package host

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/shirou/gopsutil/v4/mem"

	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/host/internal/ui/remote"
	"github.com/hypha-host/hypha/host/internal/worker"
	"github.com/hypha-host/hypha/sdk"
)

// Config describes a host. Only StateDir is required. Most fields are the flag
// or config key of the same name, which docs/configuration.md explains.
type Config struct {
	StateDir string
	Roles    []string // default: all that the host may take

	Name    string
	Labels  map[string]string
	Version string // of the program, for peers to see

	Listen, Peers, Announce []string // multiaddresses
	Join                    string
	Open, Client            bool
	Rendezvous              string

	Submitters       []string // names or peer ids
	SubmittersMaySet []string

	Datasets string
	HTTP     string // the address of the dashboard and of /metrics

	// Stock holds the plugins that are linked into the program, which must call
	// ServeChild with them first.
	Stock          []sdk.Plugin
	Plugins        string // a folder
	PluginSettings map[string]map[string]any
	Arbiter        string
	// Reload, if set, is called whenever ConfigFile has changed. The host takes
	// PluginSettings and Arbiter from its result, and keeps the old ones on an error.
	ConfigFile string
	Reload     func() (Config, error)

	CPU    float64  // default: the machine's, or what its container gives
	Memory int64    // likewise
	GPUs   []string // ids or numbers of the devices to lend, or "all" or "none"; nil is all but an integrated one
	Price  float64
	Grants Grants

	Cache       int64         // bytes of downloads that a worker keeps; default: 20 GiB, and below 0 for none
	MaxPatience time.Duration // default: 10 minutes, and below 0 for none
	Drain       time.Duration // for an evicted task; default: a minute, and below 0 for none

	Logger *slog.Logger // default: none

	// InProcess runs Stock as goroutines and opens no local socket, so that a
	// whole host can run under testing/synctest. Nothing then contains a plugin.
	InProcess bool
	// Libp2p replaces the transports and listen addresses.
	Libp2p []libp2p.Option
	// ClockOffset is added to the wall clock.
	ClockOffset time.Duration
}

// Grants is what a worker lets jobs do. The zero value lets them run only the
// executors that take no commands.
type Grants struct {
	AllowCommands bool
	FetchHosts    []string
	TaskEnv       []string
	TaskPaths     []string
	TaskDisk      int64 // bytes for each task; 0 for no cap
	Executors     map[string]Executor
	Private       map[string]Private
}

// Private is a folder that only some schedulers' jobs may read, if they ask for it by name.
type Private struct {
	Path       string
	Schedulers []string // names or peer ids
}

// An Executor is a fixed program that jobs may ask for by name.
type Executor struct {
	Plugin  string // default: "process"
	Command []string
	Env     map[string]string
}

func (c *Config) complete() error {
	switch {
	case c.StateDir == "":
		return errors.New("a host needs a state folder")
	case !(c.CPU >= 0 && c.CPU <= 1e9):
		return errors.New("cpu must be a number of cores, above 0")
	case !(c.Price >= 0) || math.IsInf(c.Price, 0):
		return errors.New("price must be 0 or more")
	case c.Memory < 0:
		return errors.New("memory must be above 0")
	case c.Datasets != "" && c.Open:
		return errors.New("a host with --open offers only the DHT; serve --datasets from another host")
	case c.Rendezvous != "" && !c.Open:
		return errors.New("rendezvous finds peers on a public DHT, so it needs --open")
	}
	for name, e := range c.Grants.Executors {
		if len(e.Command) == 0 {
			return fmt.Errorf(`executors.%s has no command; give one, such as ["python3", "-m", "trainer"]`, name)
		}
	}
	for _, key := range c.SubmittersMaySet {
		if !slices.Contains(remote.GuardedKeys, key) {
			return fmt.Errorf("submitters_may_set has %q; it takes only %s", key, strings.Join(remote.GuardedKeys, ", "))
		}
	}
	for name, p := range c.Grants.Private {
		if err := p.check(c.StateDir); err != nil {
			return fmt.Errorf("private.%s: %w", name, err)
		}
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	c.Cache, c.MaxPatience = max(cmp.Or(c.Cache, 20<<30), 0), max(cmp.Or(c.MaxPatience, 10*time.Minute), 0)
	c.Drain = max(cmp.Or(c.Drain, time.Minute), 0)
	cores, bytes := launcher.Allowance()
	if c.CPU == 0 {
		// GOMAXPROCS heeds CPU affinity, but takes a container for two cores at least.
		c.CPU = min(float64(runtime.GOMAXPROCS(0)), cores)
	}
	if c.Memory == 0 {
		memory, err := mem.VirtualMemory()
		if err != nil {
			return fmt.Errorf("cannot tell this machine's memory: %w; set --memory", err)
		}
		c.Memory = min(int64(memory.Total), bytes)
	}
	return nil
}

func (p Private) check(state string) error {
	if !filepath.IsAbs(p.Path) {
		return errors.New(`it needs the full path of a folder, such as path = "/srv/scans"`)
	} else if len(p.Schedulers) == 0 {
		return errors.New(`it names nobody who may use it; list them, as in schedulers = ["lab"]`)
	} else if launcher.Contains(p.Path, state) {
		return fmt.Errorf("%s holds this host's state, and with it its key; name a folder with only the data", p.Path)
	}
	return nil
}

func (c *Config) now() time.Time { return time.Now().Add(c.ClockOffset) }

func (c *Config) grants(own bool) worker.Grants {
	g := worker.Grants{
		Commands: c.Grants.AllowCommands, Hosts: c.Grants.FetchHosts, Env: c.Grants.TaskEnv,
		Paths: c.Grants.TaskPaths, Disk: c.Grants.TaskDisk, Named: map[string]worker.Named{}, Own: own,
	}
	for name, e := range c.Grants.Executors {
		if e.Plugin == "" {
			e.Plugin = "process"
		}
		g.Named[name] = worker.Named(e)
	}
	g.Private = map[string]worker.Private{}
	for name, p := range c.Grants.Private {
		g.Private[name] = worker.Private(p)
	}
	return g
}
