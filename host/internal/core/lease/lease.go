// Package lease keeps the promises between workers and schedulers. A worker's
// Table never books more than the worker has, and a scheduler's Hold knows when
// to renew and when to give up. Both are pure state machines.
package lease

import (
	"cmp"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

// Period is how long a lease lasts after each renewal.
const Period = 10 * time.Second

// An ID names a lease on its worker.
type ID string

// A Holder is one run of one scheduler. A restart raises the incarnation, which
// fences off whatever the earlier run still has in flight.
type Holder struct {
	Peer        string
	Incarnation uint64
}

// A State is a stage of a lease's life.
type State string

const (
	Offered State = "offered"
	Active  State = "active"
	// An Orphaned lease has expired, but its task runs on in case the scheduler
	// comes back. It holds no resources, and ends as soon as another needs them.
	Orphaned State = "orphaned"
	// A Draining lease has been ended by its worker, and its task is handing in
	// its work. It holds its resources unless a successor waits for them.
	Draining State = "draining"
	// A Stopping lease is over, but its processes may not be gone yet. It holds
	// its resources unless it has yielded them to a successor, who waits for it instead.
	Stopping State = "stopping"
)

// Terms are what a worker gives for one role, and what it asks per hour.
type Terms struct {
	Role      sdk.Role      `json:"role"`
	Executor  string        `json:"executor"`
	Resources sdk.Resources `json:"resources"`
	Price     float64       `json:"price"`
}

// A Lease is a part of a worker, set aside for one job.
type Lease struct {
	ID     ID
	Job    string
	Name   string // the job's
	Holder Holder
	State  State
	// Submitter is the scheduler that handed the job to its holder, if one did.
	Submitter string

	// Terms has several entries only in an offer by a worker that has room for
	// any one of those roles, but not for all. Accepting it picks one.
	Terms   []Terms
	Devices []sdk.Device
	Started time.Time // when it was accepted
	Expires time.Time

	// Evicts are the leases that an offer ends, if it is accepted and needs their room.
	Evicts []Eviction
	Reason string // why its worker has ended it, if it has

	leaveBy time.Time // when its draining is over
	// beaten are the jobs that it has evicted, and those that they had. None of
	// them may evict it, so no chain of evictions can come round again.
	beaten []tenant

	patience time.Duration // how long it may be an orphan
	newest   uint64        // the last incarnation of its scheduler that renewed it
	yielded  bool          // it has given up its resources
}

// A tenant is one job of one scheduler.
type tenant struct{ peer, job string }

func (l Lease) tenant() tenant { return tenant{l.Holder.Peer, l.Job} }

// User returns whose job it is.
func (l Lease) User() string { return cmp.Or(l.Submitter, l.Holder.Peer) }

// Running reports whether l has been accepted, and is not yet over.
func (l Lease) Running() bool { return l.State != Offered && l.State != Stopping }

// Held returns the resources that l keeps from others.
func (l Lease) Held() sdk.Resources {
	var held sdk.Resources
	for _, t := range l.Terms {
		held = larger(held, t.Resources)
	}
	return held
}

func larger(a, b sdk.Resources) sdk.Resources {
	return sdk.Resources{CPU: max(a.CPU, b.CPU), Memory: max(a.Memory, b.Memory), GPU: max(a.GPU, b.GPU), GPUMemory: max(a.GPUMemory, b.GPUMemory)}
}

func (l Lease) terms(role sdk.Role) (Terms, bool) {
	for _, t := range l.Terms {
		if t.Role == role {
			return t, true
		}
	}
	return Terms{}, false
}
