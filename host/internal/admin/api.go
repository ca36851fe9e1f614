package admin

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/bridge"
	"github.com/hypha-host/hypha/host/internal/catalog"
	"github.com/hypha-host/hypha/host/internal/datanode"
	"github.com/hypha-host/hypha/host/internal/lease"
	"github.com/hypha-host/hypha/host/internal/network"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/worker"
	"github.com/hypha-host/hypha/sdk"
)

const maxBody = 8 << 20

// API answers questions about a host. The roles that it lacks are nil.
type API struct {
	Network   *network.Network
	DHT       *dht.DHT
	Catalog   catalog.Catalog
	Plugins   *plugin.Set
	Scheduler *scheduler.Scheduler
	Worker    *worker.Worker
	Data      *datanode.Node
	Dashboard string // its URL, if there is one
}

// Status is what `hypha status` reports.
type Status struct {
	PeerID    string         `json:"peer_id"`
	Addrs     []string       `json:"addrs"`
	Roles     []network.Role `json:"roles"`
	Peers     int            `json:"peers"`
	Network   string         `json:"network"` // "loopback", "private" or "open"
	Records   int            `json:"dht_records"`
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
}

// Status describes the host.
func (a *API) Status() Status {
	s := Status{
		PeerID: a.Network.ID().String(), Addrs: append([]string{}, a.Network.Addrs()...),
		Roles: append([]network.Role{}, a.Network.Roles()...), Peers: len(a.Network.Peers()),
		Network: "loopback", Records: a.DHT.Stats().Records, Dashboard: a.Dashboard,
	}
	if a.Network.Private() {
		s.Network = "private"
	} else if a.Network.Open() {
		s.Network = "open"
	}
	if w := a.Worker; w != nil {
		s.Worker = &WorkerStatus{Price: w.Price, Executors: w.Grants.Executors(a.Plugins.Executors())}
		s.Worker.Total, s.Worker.Free = w.Capacity()
		if w.Launcher != nil {
			s.Worker.Limits = w.Launcher.Describe()
		}
	}
	if _, warning := a.DHT.ClockOffset(); warning != "" {
		s.Warnings = append(s.Warnings, warning)
	}
	if a.Data != nil {
		s.Warnings = append(s.Warnings, a.Data.Problems()...)
	}
	return s
}

// A Lease is one row of `hypha leases`.
type Lease struct {
	ID        lease.ID      `json:"id"`
	Job       string        `json:"job"`
	Name      string        `json:"name"`
	Scheduler string        `json:"scheduler"`
	Role      sdk.Role      `json:"role"`
	State     lease.State   `json:"state"`
	Price     float64       `json:"price"`
	Resources sdk.Resources `json:"resources"`
	Devices   []sdk.Device  `json:"devices,omitempty"`
	ExpiresIn float64       `json:"expires_in"` // seconds
}

// Leases lists what the host's worker has promised.
func (a *API) Leases() []Lease {
	rows := []Lease{}
	if a.Worker != nil {
		for _, l := range a.Worker.Leases() {
			rows = append(rows, Lease{
				ID: l.ID, Job: l.Job, Name: l.Name, Scheduler: l.Holder.Peer, Role: l.Terms[0].Role, State: l.State,
				Price: l.Terms[0].Price, Resources: l.Held(), Devices: l.Devices, ExpiresIn: max(time.Until(l.Expires).Seconds(), 0),
			})
		}
	}
	return rows
}

// A Record is the body of the DHT's routes.
type Record struct {
	Key    string          `json:"key"`
	Subkey *string         `json:"subkey,omitempty"`
	Value  json.RawMessage `json:"value,omitempty"`
	TTL    time.Duration   `json:"ttl,omitempty"`
	Owned  bool            `json:"owned,omitempty"`
	Latest bool            `json:"latest,omitempty"`
}

// Stored answers a put.
type Stored struct {
	Key     string    `json:"key"`
	Expires time.Time `json:"expires"`
}

func (a *API) put(r *http.Request, record Record) (any, error) {
	value, err := bridge.Value(record.Value)
	if err != nil {
		return nil, err
	}
	entry := dht.Entry{Key: record.Key, Value: value, Expires: a.Catalog.Now().Add(record.TTL), Owned: record.Owned}
	if record.Subkey != nil {
		entry.Subkey = *record.Subkey
	}
	return Stored{record.Key, entry.Expires}, a.DHT.Store(r.Context(), entry)
}

func (a *API) get(r *http.Request, record Record) (any, error) {
	var options []dht.GetOption
	if record.Latest {
		options = append(options, dht.Latest())
	}
	result, err := a.DHT.Get(r.Context(), record.Key, options...)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", record.Key, err)
	}
	return result, nil
}

// Handler serves the routes that commands call.
func (a *API) Handler() http.Handler {
	mux := http.NewServeMux()
	query := func(pattern string, answer func(*http.Request) (any, error)) {
		mux.Handle(pattern, route(func(r *http.Request, _ *struct{}) (any, error) { return answer(r) }))
	}
	query("GET /status", func(*http.Request) (any, error) { return a.Status(), nil })
	query("GET /peers", func(*http.Request) (any, error) { return append([]network.Peer{}, a.Network.Peers()...), nil })
	query("GET /leases", func(*http.Request) (any, error) { return a.Leases(), nil })
	query("GET /plugins", func(*http.Request) (any, error) { return append([]plugin.Info{}, a.Plugins.List()...), nil })
	query("GET /datasets", func(r *http.Request) (any, error) { return a.Catalog.List(r.Context()) })
	mux.Handle("POST /dht/put", route(a.put))
	mux.Handle("POST /dht/get", route(a.get))
	mux.Handle("/net/", a.Network.Admin())

	s := a.Scheduler
	if s == nil {
		noScheduler := func(*http.Request) (any, error) {
			return nil, errors.New("this host is not a scheduler; add scheduler to its --roles, or name another host with --state")
		}
		query("/jobs", noScheduler)
		query("/jobs/", noScheduler)
		return mux
	}
	id := func(r *http.Request) string { return r.URL.Query().Get("id") } // a name may hold anything
	mux.Handle("POST /jobs", route(func(_ *http.Request, sub scheduler.Submission) (any, error) { return s.Submit(sub) }))
	query("GET /jobs", func(*http.Request) (any, error) { return s.List(), nil })
	query("GET /jobs/show", func(r *http.Request) (any, error) { return s.Show(id(r)) })
	query("POST /jobs/cancel", func(r *http.Request) (any, error) { return s.Cancel(id(r)) })
	query("POST /jobs/resume", func(r *http.Request) (any, error) { return s.Resume(id(r)) })
	query("GET /jobs/logs", func(r *http.Request) (any, error) {
		offset, _ := strconv.ParseInt(r.URL.Query().Get("offset"), 10, 64) // none is the start
		return s.Logs(id(r), offset)
	})
	return mux
}

func route[In any](handle func(*http.Request, In) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var in In
		var out any
		err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody)).Decode(&in)
		if err == nil || r.ContentLength == 0 {
			out, err = handle(r, in)
		}
		var text []byte
		if err == nil {
			text, err = json.Marshal(out)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusUnprocessableEntity)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(text) // the command has gone
	})
}
