package scheduler

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// The scheduler's tables. Any other is a job kind's.
const (
	jobsTable    = "jobs"
	detailsTable = "details" // of jobs that have ended; too large to keep in memory
)

// A storedJob is a job in the database. The fields before Manifest change only when it is revised.
type storedJob struct {
	ID        string           `json:"id"`
	Key       string           `json:"key"`
	Text      json.RawMessage  `json:"spec"` // the job file
	Files     []control.File   `json:"files,omitempty"`
	Folders   []control.Folder `json:"folders,omitempty"`
	Out       string           `json:"out,omitempty"`
	Created   time.Time        `json:"created"`
	Submitter Submitter        `json:"submitter,omitzero"`

	// Manifest pins the dataset, once it has been found.
	Manifest *bridge.Blob  `json:"manifest,omitempty"`
	State    State         `json:"state"`
	Reason   string        `json:"reason,omitempty"`
	Roster   []Worker      `json:"roster,omitempty"`
	Held     []crew.Held   `json:"leases,omitempty"` // to take back after a restart
	Final    *Shared[View] `json:"final,omitempty"`  // once it has ended
	Cost     float64       `json:"cost,omitempty"`
	// Finishing says that it is to end as soon as it can, as a success.
	Finishing bool `json:"finishing,omitempty"`
	// Lasting says that what it has saved is of use after a success too.
	Lasting bool `json:"lasting,omitempty"`
}

// A Spec is as much of a job file as the scheduler reads.
type Spec struct {
	Name, Kind, File   string
	Executor, Strategy json.RawMessage
	Data               struct{ Dataset, Digest string }
	Workers            struct {
		Strategy string
		Bid      float64
		Min      int
		Retries  int
		Patience tomlfile.Duration
	}
}

// Record stores the job as it stands, as part of a transaction.
func (j *job) Record(tx store.Tx) error {
	return tx.Put(jobsTable, "", Shared[storedJob]{j.storedJob, j.own})
}

func (j *job) save() error { return j.Store.Write(j.ID, j.Record) }

// A Shared is one JSON object with two owners. The scheduler knows Common, and
// passes on the other fields, which are those of the job's kind.
type Shared[T any] struct {
	Common T
	Own    any
}

type fields = map[string]json.RawMessage

// MarshalJSON implements json.Marshaler.
func (s Shared[T]) MarshalJSON() ([]byte, error) {
	var all fields
	if err := errors.Join(Recode(s.Own, &all), Recode(s.Common, &all)); err != nil {
		return nil, err
	}
	return json.Marshal(all)
}

// UnmarshalJSON implements json.Unmarshaler.
func (s *Shared[T]) UnmarshalJSON(text []byte) error {
	var own, common fields
	err := errors.Join(json.Unmarshal(text, &own), json.Unmarshal(text, &s.Common), Recode(&s.Common, &common))
	for name := range common {
		delete(own, name)
	}
	s.Own = own
	return err
}

// Recode fills into from the JSON of from.
func Recode(from, into any) error {
	text, err := json.Marshal(from)
	if err != nil {
		return err
	}
	return json.Unmarshal(text, into)
}
