package admin

import (
	"time"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/base/panics"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/data/catalog"
	"github.com/hypha-host/hypha/host/internal/data/datanode"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/ui/remote"
	"github.com/hypha-host/hypha/host/internal/worker"
	"github.com/hypha-host/hypha/sdk"
)

// API answers questions about a host. The roles that it lacks are nil.
type API struct {
	Network   *network.Network
	DHT       *dht.DHT
	Catalog   catalog.Catalog
	Plugins   *plugin.Set
	Scheduler *scheduler.Scheduler
	Remote    *remote.Desk // with the scheduler
	Worker    *worker.Worker
	Data      *datanode.Node
	Dashboard string // its URL, if there is one
}

// Status is what `hypha status` reports.
type Status struct {
	PeerID string `json:"peer_id"`
	network.Profile
	Addrs     []string       `json:"addrs"`
	Roles     []network.Role `json:"roles"`
	Peers     int            `json:"peers"`
	Network   string         `json:"network"` // "loopback", "private" or "open"
	Records   int            `json:"dht_records"`
	Panics    int64          `json:"panics"` // calls that failed on a bug
	Dashboard string         `json:"dashboard,omitempty"`
	Worker    *WorkerStatus  `json:"worker,omitempty"`
	Warnings  []string       `json:"warnings,omitempty"`
}

// WorkerStatus is what a host sells.
type WorkerStatus struct {
	Total     sdk.Resources `json:"total"`
	Free      sdk.Resources `json:"free"`
	Price     float64       `json:"price"`
	Executors []string      `json:"executors"`
	Limits    string        `json:"limits"` // how tasks are held to their leases
	worker.Pause
}

// Status describes the host.
func (a *API) Status() Status {
	records := a.DHT.Stats()
	s := Status{
		PeerID: a.Network.ID().String(), Profile: a.Network.Profile(a.Network.ID()), Addrs: append([]string{}, a.Network.Addrs()...),
		Roles: append([]network.Role{}, a.Network.Roles()...), Peers: len(a.Network.Peers()),
		Network: "loopback", Records: records.Records, Panics: panics.Count() + int64(records.Panics), Dashboard: a.Dashboard,
	}
	if a.Network.Private() {
		s.Network = "private"
	} else if a.Network.Open() {
		s.Network = "open"
	}
	if w := a.Worker; w != nil {
		s.Worker = &WorkerStatus{Pause: w.Pause(), Price: w.Price, Executors: w.Grants.Executors(a.Plugins.Executors())}
		s.Worker.Total, s.Worker.Free = w.Capacity()
		if w.Launcher != nil {
			s.Worker.Limits = w.Launcher.Describe()
		}
	}
	if _, warning := a.DHT.ClockOffset(); warning != "" {
		s.Warnings = append(s.Warnings, warning)
	}
	if a.Network.HasTwin() {
		s.Warnings = append(s.Warnings, network.TwinCause+"; "+network.TwinFix)
	}
	s.Warnings = append(s.Warnings, a.Plugins.Warnings()...)
	if a.Data != nil {
		s.Warnings = append(s.Warnings, a.Data.Problems()...)
	}
	return s
}

// A Lease is one row of `hypha leases`.
type Lease struct {
	ID            lease.ID      `json:"id"`
	Job           string        `json:"job"`
	Name          string        `json:"name"`
	Scheduler     string        `json:"scheduler"`
	SchedulerName string        `json:"scheduler_name"`
	Role          sdk.Role      `json:"role"`
	State         lease.State   `json:"state"`
	Price         float64       `json:"price"`
	Resources     sdk.Resources `json:"resources"`
	Devices       []sdk.Device  `json:"devices,omitempty"`
	Started       time.Time     `json:"started,omitzero"` // once it is accepted
	ExpiresIn     float64       `json:"expires_in_seconds"`
}

// Leases lists what the host's worker has promised.
func (a *API) Leases() []Lease {
	rows := []Lease{}
	if a.Worker != nil {
		for _, l := range a.Worker.Leases() {
			rows = append(rows, Lease{
				ID: l.ID, Job: l.Job, Name: l.Name, Scheduler: l.User(), Started: l.Started, Role: l.Terms[0].Role, State: l.State,
				Price: l.Terms[0].Price, Resources: l.Held(), Devices: l.Devices, ExpiresIn: max(time.Until(l.Expires).Seconds(), 0),
				SchedulerName: a.Network.Profile(control.PeerID(l.User())).Shown(),
			})
		}
	}
	return rows
}

// Jobs lists the host's jobs, oldest first.
func (a *API) Jobs() []jobs.View {
	views := []jobs.View{}
	if a.Scheduler != nil {
		_ = scheduler.Recode(a.Scheduler.List(), &views) // a view holds no NaN
	}
	return views
}
