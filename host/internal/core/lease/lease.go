// Package lease keeps the promises between workers and schedulers. A worker's
// Table never books more than the worker has, and a scheduler's Hold knows when
// to renew and when to give up. Both are pure state machines.
package lease

import (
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
	// A Stopping lease is over, but its processes may not be gone yet. It holds
	// its resources unless it was an orphan, whose successor waits for it instead.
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

	// Terms has several entries only in an offer by a worker that has room for
	// any one of those roles, but not for all. Accepting it picks one.
	Terms   []Terms
	Devices []sdk.Device
	Expires time.Time

	patience time.Duration // how long it may be an orphan
	newest   uint64        // the last incarnation of its scheduler that renewed it
	yielded  bool          // it has given up its resources
}

// Held returns the resources that l keeps from others.
func (l Lease) Held() sdk.Resources {
	var held sdk.Resources
	for _, t := range l.Terms {
		r := t.Resources
		held = sdk.Resources{
			CPU: max(held.CPU, r.CPU), Memory: max(held.Memory, r.Memory),
			GPU: max(held.GPU, r.GPU), GPUMemory: max(held.GPUMemory, r.GPUMemory),
		}
	}
	return held
}

func (l Lease) terms(role sdk.Role) (Terms, bool) {
	for _, t := range l.Terms {
		if t.Role == role {
			return t, true
		}
	}
	return Terms{}, false
}
