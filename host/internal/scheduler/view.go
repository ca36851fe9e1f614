package scheduler

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
	"github.com/hypha-host/hypha/sdk"
)

// A View is what `job show` reports of a job of any kind. It holds none of the
// executor's settings, which may be secret.
type View struct {
	ID      string    `json:"id"`
	Name    string    `json:"name"`
	Kind    string    `json:"kind"`
	State   State     `json:"state"`
	Reason  string    `json:"reason,omitempty"`
	Queue   int       `json:"queue,omitempty"` // its place among the jobs that wait for workers, from 1
	Created time.Time `json:"created"`
	Ended   time.Time `json:"ended,omitzero"`
	Out     string    `json:"out"`
	Dataset string    `json:"dataset,omitempty"`
	Cost    float64   `json:"cost"` // its leases' prices, times their hours

	// Submitter is the host that handed it in, unless that was this one.
	Submitter     string `json:"submitter,omitempty"`
	SubmitterName string `json:"submitter_name,omitempty"`

	// Workers lists those at work, and then those that have left their mark.
	Workers     []Worker           `json:"workers"`
	Samples     int64              `json:"samples"`
	Metrics     map[string]float64 `json:"metrics"`
	SecondsLeft float64            `json:"seconds_left,omitempty"`

	Tasks  *Tasks  `json:"tasks,omitempty"`
	Offers []Offer `json:"offers,omitempty"` // only in a full view
}

// Tasks counts those that are done, or for servers those that are ready.
type Tasks struct {
	Done  int `json:"done"`
	Total int `json:"total"`
}

// A Worker is one that has been leased for a job.
type Worker struct {
	PeerID  string   `json:"peer_id"`
	Name    string   `json:"name,omitempty"`
	Role    sdk.Role `json:"role"`
	Price   float64  `json:"price"`
	Samples int64    `json:"samples"`
	Active  bool     `json:"active"`
}

// An Offer is one that the job's last auction got.
type Offer struct {
	PeerID    string        `json:"peer_id"`
	Name      string        `json:"name,omitempty"`
	Role      sdk.Role      `json:"role"`
	Price     float64       `json:"price"`
	Resources sdk.Resources `json:"resources"`
	Accepted  bool          `json:"accepted"`
}

func (j *job) nameOf(worker string) string { return j.Network.Profile(control.PeerID(worker)).Shown() }

// enrol adds m to the roster of everyone that the job has ever leased.
func (e *Execution) enrol(m *crew.Participant) {
	w := Worker{PeerID: m.Worker, Name: e.nameOf(m.Worker), Role: m.Role, Price: m.Price}
	if i := slices.IndexFunc(e.Roster, func(old Worker) bool { return old.PeerID == w.PeerID && old.Role == w.Role }); i >= 0 {
		e.Roster[i] = w
	} else {
		e.Roster = append(e.Roster, w)
	}
}

// KeepWorkers lets keep fill in each worker, and drops those that have left
// unless it wants them.
func (v *View) KeepWorkers(keep func(*Worker) bool) {
	active, left := []Worker{}, []Worker{}
	for _, w := range v.Workers {
		if wanted := keep(&w); w.Active {
			active = append(active, w)
		} else if wanted {
			left = append(left, w)
		}
	}
	v.Workers = append(active, left...)
}

// describe needs the job's lock.
func (j *job) describe(full bool) Shared[View] {
	if j.Final != nil {
		return *j.Final
	}
	v := View{
		ID: j.ID, Name: j.Spec.Name, Kind: j.Spec.Kind, State: j.State, Reason: j.Reason, Created: j.Created,
		Out: j.Output(), Dataset: j.Spec.Data.Dataset, Workers: []Worker{}, Metrics: map[string]float64{},
		Cost: j.Cost, Submitter: j.Submitter.ID,
	}
	if v.Submitter != "" {
		v.SubmitterName = j.nameOf(v.Submitter)
	}
	e := j.execution
	if e == nil || e.work == nil {
		return Shared[View]{Common: v}
	}
	v.Cost = e.cost(time.Now())
	leased := map[Worker]bool{}
	for _, m := range e.Participants() {
		leased[Worker{PeerID: m.Worker, Role: m.Role}] = true
	}
	for _, w := range j.Roster {
		w.Active = leased[Worker{PeerID: w.PeerID, Role: w.Role}]
		v.Workers = append(v.Workers, w)
	}
	if full {
		v.Offers = e.offers
	}
	own := e.work.Describe(&v, full)
	return Shared[View]{v, own}
}

func (j *job) view() Shared[View] {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.describe(false)
}

// List returns every job, oldest first.
func (s *Scheduler) List() []Shared[View] {
	views := []Shared[View]{}
	for _, j := range s.all() {
		views = append(views, j.view())
	}
	var common []*View
	for i := range views {
		common = append(common, &views[i].Common)
	}
	s.showPlaces(common...)
	return views
}

// Show returns one job. Only a full view has what grows with the job.
func (s *Scheduler) Show(id string, full bool) (v Shared[View], err error) {
	j, err := s.find(id)
	if err != nil {
		return v, err
	}
	defer func() {
		if v.Common.State == Placing {
			s.showPlaces(&v.Common)
		}
	}()
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.Final == nil || !full {
		return j.describe(full), nil
	} else if j.unrecorded != nil {
		return *j.unrecorded, nil
	}
	err = s.Store.Read(j.ID, func(tx store.Tx) error { return tx.Get(detailsTable, "", &v) })
	return v, err
}
