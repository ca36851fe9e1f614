package scheduler

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/ledger"
	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/sdk"
)

// A View is a job as `job show` reports it. It holds none of the executor's
// settings, which may be secret.
type View struct {
	ID      string    `json:"id"`
	Name    string    `json:"name"`
	Kind    string    `json:"kind"`
	State   State     `json:"state"`
	Reason  string    `json:"reason,omitempty"`
	Created time.Time `json:"created"`
	Ended   time.Time `json:"ended,omitzero"`
	Out     string    `json:"out"`
	Dataset string    `json:"dataset,omitempty"`

	// Workers lists those at work, and then those that have left their mark.
	Workers     []Worker           `json:"workers"`
	Samples     int64              `json:"samples"`
	Metrics     map[string]float64 `json:"metrics"`
	SecondsLeft float64            `json:"seconds_left,omitempty"`

	*Training
	Tasks *Tasks `json:"tasks,omitempty"`
	URL   string `json:"url,omitempty"`
}

// Training is the part of a View that only a training job has.
type Training struct {
	Rounds       int     `json:"rounds"`
	TotalRounds  int     `json:"total_rounds"`
	TotalSamples int64   `json:"total_samples"`
	UpdateBytes  int64   `json:"update_bytes"`
	Utilisation  float64 `json:"utilisation"`
	SavedRound   int     `json:"saved_round"`
	Generation   int     `json:"generation"`
	Checkpoint   string  `json:"checkpoint,omitempty"`
}

// Tasks counts a run job's tasks, or a serve job's replicas that are ready.
type Tasks struct {
	Done  int `json:"done"`
	Total int `json:"total"`
}

// A Worker is one that has been leased for a job.
type Worker struct {
	PeerID  string   `json:"peer_id"`
	Role    sdk.Role `json:"role"`
	Price   float64  `json:"price"`
	Samples int64    `json:"samples"`
	Active  bool     `json:"active"`
}

// An Offer is one that the job's last auction got.
type Offer struct {
	PeerID    string        `json:"peer_id"`
	Role      sdk.Role      `json:"role"`
	Price     float64       `json:"price"`
	Resources sdk.Resources `json:"resources"`
	Accepted  bool          `json:"accepted"`
}

// A Detail is all that there is to show of a job.
type Detail struct {
	View
	Offers   []Offer       `json:"offers,omitempty"`
	History  []round.Point `json:"history,omitempty"`
	Timeline []round.Span  `json:"timeline,omitempty"`
	Epoch    int           `json:"epoch"` // that Coverage describes, from 0
	Coverage []ledger.Cell `json:"coverage,omitempty"`
}

// A place is one role on one worker.
type place struct {
	peer string
	role sdk.Role
}

// enrol adds m to the roster of everyone that the job has ever leased.
func (e *execution) enrol(m *member) {
	w := Worker{PeerID: m.peer, Role: m.Role, Price: m.Price}
	if i := slices.IndexFunc(e.Roster, func(old Worker) bool { return old.PeerID == w.PeerID && old.Role == w.Role }); i >= 0 {
		e.Roster[i] = w
	} else {
		e.Roster = append(e.Roster, w)
	}
}

// keepWorkers lets keep fill in each worker, and drops those that have left
// unless it wants them.
func (d *Detail) keepWorkers(keep func(*Worker) bool) {
	active, left := []Worker{}, []Worker{}
	for _, w := range d.Workers {
		if wanted := keep(&w); w.Active {
			active = append(active, w)
		} else if wanted {
			left = append(left, w)
		}
	}
	d.Workers = append(active, left...)
}

// detail describes the job, with its curves if full. The caller holds its lock.
func (j *job) detail(full bool) Detail {
	if j.Final != nil {
		return Detail{View: *j.Final}
	}
	d := Detail{View: View{
		ID: j.ID, Name: j.Spec.Name, Kind: j.Spec.Kind, State: j.State, Reason: j.Reason, Created: j.Created,
		Out: j.out(), Dataset: j.Spec.Data.Dataset, Workers: []Worker{}, Metrics: map[string]float64{},
	}}
	e := j.execution
	if e == nil || e.work == nil {
		return d
	}
	leased := map[place]bool{}
	for _, m := range e.members {
		leased[place{m.peer, m.Role}] = true
	}
	for _, w := range j.Roster {
		w.Active = leased[place{w.PeerID, w.Role}]
		d.Workers = append(d.Workers, w)
	}
	d.Offers = e.offers
	e.work.describe(&d, full)
	return d
}

func (j *job) view() View {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.detail(false).View
}

// List returns every job, oldest first.
func (s *Scheduler) List() []View {
	views := []View{}
	for _, j := range s.all() {
		views = append(views, j.view())
	}
	return views
}

// Show returns one job.
func (s *Scheduler) Show(id string) (View, error) {
	j, err := s.find(id)
	if err != nil {
		return View{}, err
	}
	return j.view(), nil
}

// Detail returns one job with its curves.
func (s *Scheduler) Detail(id string) (Detail, error) {
	j, err := s.find(id)
	if err != nil {
		return Detail{}, err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.Final == nil {
		return j.detail(true), nil
	}
	if j.unrecorded != nil {
		return *j.unrecorded, nil
	}
	return s.store.detail(j.ID)
}
