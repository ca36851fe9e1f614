package lease

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

// MaxOffers bounds the offers that one scheduler may leave unanswered.
const MaxOffers = 64

// The refusals of a Table. Those of Offer complete "the worker ...".
var (
	ErrUnknown  = errors.New("no such lease: it has expired, or the worker has restarted")
	ErrFull     = errors.New("is busy with other work")
	ErrTwice    = errors.New("already has this role in the job")
	ErrTooMany  = fmt.Errorf("has %d offers open to this scheduler", MaxOffers)
	errBadTerms = errors.New("made an offer without sound terms")
)

// A Table holds a worker's leases. A worker has few, so they are a plain list.
type Table struct {
	capacity sdk.Resources
	devices  []sdk.Device // smallest first
	leases   []*Lease
}

// NewTable returns the table of a worker with that much CPU and memory.
func NewTable(cpu float64, memory int64) *Table {
	return &Table{capacity: sdk.Resources{CPU: cpu, Memory: memory}}
}

// SetDevices replaces the worker's accelerators.
func (t *Table) SetDevices(devices []sdk.Device) {
	t.devices = slices.SortedStableFunc(slices.Values(devices), func(a, b sdk.Device) int {
		return cmp.Compare(a.Memory, b.Memory)
	})
}

// Total returns all that the worker has.
func (t *Table) Total() sdk.Resources { return withDevices(t.capacity, t.devices) }

// Free returns what no lease holds.
func (t *Table) Free() sdk.Resources {
	free := t.capacity
	for _, l := range t.leases {
		free = free.Sub(l.Held())
	}
	return withDevices(free, t.freeDevices(0))
}

func withDevices(r sdk.Resources, devices []sdk.Device) sdk.Resources {
	r.GPU, r.GPUMemory = len(devices), 0
	if len(devices) > 0 {
		r.GPUMemory = devices[len(devices)-1].Memory
	}
	return r
}

func (t *Table) freeDevices(memory int64) []sdk.Device {
	return slices.DeleteFunc(slices.Clone(t.devices), func(d sdk.Device) bool {
		return d.Memory < memory || slices.ContainsFunc(t.leases, func(l *Lease) bool {
			return slices.ContainsFunc(l.Devices, func(held sdk.Device) bool { return held.ID == d.ID })
		})
	})
}

// Leases returns a copy of every lease, oldest first.
func (t *Table) Leases() []Lease {
	all := make([]Lease, len(t.leases))
	for i, l := range t.leases {
		all[i] = *l
	}
	return all
}

// Serves reports whether the worker holds that role in a job, or is still
// stopping it.
func (t *Table) Serves(peer, job string, role sdk.Role) bool {
	return slices.ContainsFunc(t.leases, func(l *Lease) bool {
		_, has := l.terms(role)
		return has && l.Holder.Peer == peer && l.Job == job
	})
}

// Offer sets resources aside for l until l.Expires.
func (t *Table) Offer(l Lease) error {
	if len(l.Terms) == 0 {
		return errBadTerms
	}
	for _, terms := range l.Terms {
		if !terms.Resources.Covers(sdk.Resources{}) {
			return errBadTerms
		}
		if t.Serves(l.Holder.Peer, l.Job, terms.Role) {
			return ErrTwice
		}
	}
	open := 0
	for _, other := range t.leases {
		if other.State == Offered && other.Holder.Peer == l.Holder.Peer {
			open++
		}
	}
	if open >= MaxOffers {
		return ErrTooMany
	}
	held := l.Held()
	devices := t.freeDevices(held.GPUMemory)
	if !t.Free().Covers(held) || len(devices) < held.GPU {
		return ErrFull
	}
	l.State, l.Devices = Offered, devices[:held.GPU]
	t.leases = append(t.leases, &l)
	return nil
}

// Renew accepts an offer for role, or extends a lease. An expired lease stays
// expired, because its resources may already have been offered to someone else.
func (t *Table) Renew(id ID, holder Holder, role sdk.Role, now time.Time) (Lease, error) {
	i := slices.IndexFunc(t.leases, func(l *Lease) bool { return l.ID == id && l.Holder == holder })
	if i < 0 {
		return Lease{}, ErrUnknown
	}
	l := t.leases[i]
	terms, ok := l.terms(role)
	if !ok || l.State == Stopping || !now.Before(l.Expires) {
		return Lease{}, ErrUnknown
	}
	l.State, l.Terms, l.Expires = Active, []Terms{terms}, now.Add(Period)
	l.Devices = l.Devices[:terms.Resources.GPU]
	return *l, nil
}

// Release ends a lease at its holder's wish. Like Expire and Supersede, it
// returns the leases whose tasks must stop. Each holds its resources until Freed.
func (t *Table) Release(id ID, holder Holder) []ID {
	return t.end(func(l *Lease) bool { return l.ID == id && l.Holder == holder })
}

// Expire ends the leases whose time is up.
func (t *Table) Expire(now time.Time) []ID {
	return t.end(func(l *Lease) bool { return !now.Before(l.Expires) })
}

// Supersede ends what a new request makes void: the job's unanswered offers,
// and all leases of the scheduler's earlier incarnations.
func (t *Table) Supersede(holder Holder, job string) []ID {
	return t.end(func(l *Lease) bool {
		return l.Holder.Peer == holder.Peer && l.Holder.Incarnation < holder.Incarnation ||
			l.Holder == holder && l.Job == job && l.State == Offered
	})
}

func (t *Table) end(over func(*Lease) bool) (stop []ID) {
	t.leases = slices.DeleteFunc(t.leases, func(l *Lease) bool { return l.State == Offered && over(l) })
	for _, l := range t.leases {
		if l.State == Active && over(l) {
			l.State = Stopping
			stop = append(stop, l.ID)
		}
	}
	return stop
}

// Freed says that the processes of a stopping lease are gone.
func (t *Table) Freed(id ID) {
	t.leases = slices.DeleteFunc(t.leases, func(l *Lease) bool { return l.ID == id && l.State == Stopping })
}

// NextExpiry returns when Expire next has work to do.
func (t *Table) NextExpiry() (next time.Time, ok bool) {
	for _, l := range t.leases {
		if l.State != Stopping && (!ok || l.Expires.Before(next)) {
			next, ok = l.Expires, true
		}
	}
	return next, ok
}
