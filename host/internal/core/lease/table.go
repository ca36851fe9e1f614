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
	// Notice is how long an evicted lease may drain.
	Notice time.Duration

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
func (t *Table) Free() sdk.Resources { return withDevices(t.spare(), t.freeDevices(0)) }

// spare is the CPU and memory that no lease holds. A job's offers never run
// beside the leases that they would evict, so only the larger side counts.
func (t *Table) spare() sdk.Resources {
	free := t.capacity
	coming, going := map[tenant]sdk.Resources{}, map[tenant]sdk.Resources{}
	for _, l := range t.leases {
		switch rival := t.rival(l); {
		case l.yielded:
		case rival != nil:
			going[rival.tenant()] = going[rival.tenant()].Add(l.Held())
		case len(l.Evicts) > 0:
			coming[l.tenant()] = coming[l.tenant()].Add(l.Held())
		default:
			free = free.Sub(l.Held())
		}
	}
	for job, wanted := range coming {
		free = free.Sub(larger(wanted, going[job]))
	}
	return sdk.Resources{CPU: free.CPU, Memory: free.Memory}
}

func (t *Table) overbooked() bool { return !t.spare().Covers(sdk.Resources{}) }

func withDevices(r sdk.Resources, devices []sdk.Device) sdk.Resources {
	r.GPU, r.GPUMemory = len(devices), 0
	if len(devices) > 0 {
		r.GPUMemory = devices[len(devices)-1].Memory
	}
	return r
}

// freeDevices counts as free those of the leases that would be evicted.
func (t *Table) freeDevices(memory int64, evicting ...Eviction) []sdk.Device {
	return slices.DeleteFunc(slices.Clone(t.devices), func(d sdk.Device) bool {
		return d.Memory < memory || slices.ContainsFunc(t.leases, func(l *Lease) bool {
			return !l.yielded && !names(evicting, l.ID) && slices.ContainsFunc(l.Devices, func(held sdk.Device) bool { return held.ID == d.ID })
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

// Lease returns a copy of one, which is zero if there is none.
func (t *Table) Lease(id ID) Lease { return *cmp.Or(t.find(id), &Lease{}) }

// Serves reports whether the worker holds that role in a job, or is still
// stopping it.
func (t *Table) Serves(peer, job string, role sdk.Role) bool {
	return slices.ContainsFunc(t.leases, func(l *Lease) bool {
		_, has := l.terms(role)
		return has && !l.yielded && l.Holder.Peer == peer && l.Job == job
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
	devices := t.freeDevices(held.GPUMemory, l.Evicts...)
	if len(devices) < held.GPU || !t.mayEvict(l.tenant(), l.Evicts) {
		return ErrFull
	}
	l.State, l.Devices = Offered, devices[:held.GPU]
	if t.leases = append(t.leases, &l); t.overbooked() {
		t.leases = t.leases[:len(t.leases)-1]
		return ErrFull
	}
	return nil
}

// Renew accepts an offer for role, extends a lease, or takes an orphan back. An
// accepted offer evicts whom it must. Call Displace next.
func (t *Table) Renew(id ID, holder Holder, role sdk.Role, now time.Time) (Lease, error) {
	i := slices.IndexFunc(t.leases, func(l *Lease) bool { return l.ID == id && l.Holder == holder })
	if i < 0 {
		return Lease{}, ErrUnknown
	}
	l := t.leases[i]
	terms, ok := l.terms(role)
	if !ok || l.State == Stopping || !now.Before(l.deadline()) {
		return Lease{}, ErrUnknown
	}
	if l.State == Draining {
		l.Expires = now.Add(Period)
		return *l, nil
	}
	if l.yielded {
		// Its resources may be on offer, but Displace has seen to it that nobody has taken them.
		others := slices.DeleteFunc(slices.Clone(t.leases), func(other *Lease) bool { return other == l || other.yielded })
		if !t.fits(l, others) {
			t.leases = slices.DeleteFunc(t.leases, func(other *Lease) bool { return other.State == Offered })
		}
	}
	if l.State == Offered {
		l.Started = now
	}
	l.State, l.Terms, l.Expires, l.yielded = Active, []Terms{terms}, now.Add(Period), false
	l.Devices = l.Devices[:terms.Resources.GPU]
	t.makeRoom(l, now)
	return *l, nil
}

// Extend says how long a lease may be an orphan, and which incarnation of its
// scheduler holds it now.
func (t *Table) Extend(id ID, patience time.Duration, incarnation uint64) {
	for _, l := range t.leases {
		if l.ID == id {
			l.patience, l.newest = max(patience, 0), max(l.newest, incarnation)
		}
	}
}

// deadline is when l is over for good.
func (l *Lease) deadline() time.Time {
	if l.State != Draining {
		return l.Expires.Add(l.patience)
	} else if l.leaveBy.Before(l.Expires) {
		return l.leaveBy
	}
	return l.Expires
}

// fits reports whether l can run beside others.
func (t *Table) fits(l *Lease, others []*Lease) bool {
	free := t.capacity.Sub(l.Held())
	for _, other := range others {
		if _, twice := other.terms(l.Terms[0].Role); twice && other.tenant() == l.tenant() || shareDevice(l, other) {
			return false
		}
		free = free.Sub(other.Held())
	}
	return sdk.Resources{CPU: free.CPU, Memory: free.Memory}.Covers(sdk.Resources{})
}

func shareDevice(a, b *Lease) bool {
	return slices.ContainsFunc(a.Devices, func(d sdk.Device) bool { return slices.Contains(b.Devices, d) })
}

// Displace ends the orphans whose resources a lease has taken.
func (t *Table) Displace() []ID {
	running := slices.DeleteFunc(slices.Clone(t.leases), func(l *Lease) bool { return l.yielded || l.State == Offered })
	return t.end(func(l *Lease) bool {
		if l.State != Orphaned {
			return false
		}
		fits := t.fits(l, running)
		if fits {
			running = append(running, l)
		}
		return !fits
	})
}

// Displaced reports whether a lease is on its way out without holding its resources,
// so that no new task may start until it is freed.
func (t *Table) Displaced(id ID) bool {
	return slices.ContainsFunc(t.leases, func(l *Lease) bool { return l.ID == id && l.State != Orphaned && l.yielded })
}

// Release ends a lease at its holder's wish. Like Expire and Supersede, it
// returns the leases whose tasks must stop. Each holds its resources until Freed.
func (t *Table) Release(id ID, holder Holder) []ID {
	return t.end(func(l *Lease) bool { return l.ID == id && l.Holder == holder })
}

// Expire makes orphans of the leases that have not been renewed, and ends those
// whose patience is over.
func (t *Table) Expire(now time.Time) []ID {
	stop := t.end(func(l *Lease) bool { return !now.Before(l.deadline()) })
	t.orphan(func(l *Lease) bool { return !now.Before(l.Expires) })
	return stop
}

func (t *Table) orphan(lapsed func(*Lease) bool) {
	for _, l := range t.leases {
		if l.State == Active && lapsed(l) {
			l.State, l.yielded = Orphaned, true
		}
	}
}

// EndPatience ends the orphans, and lets no lease become one until it is extended.
func (t *Table) EndPatience() []ID {
	for _, l := range t.leases {
		l.patience = 0
	}
	return t.end(func(l *Lease) bool { return l.State == Orphaned })
}

// Revoke ends all of a scheduler's leases, and those of the jobs that it has handed to others.
func (t *Table) Revoke(peer string) []ID {
	return t.end(func(l *Lease) bool { return l.Holder.Peer == peer || l.Submitter == peer })
}

// Supersede ends what a new request makes void: the job's unanswered offers, and
// the leases of the scheduler's earlier incarnations. Those with patience become
// orphans, which it may yet take back.
func (t *Table) Supersede(holder Holder, job string) []ID {
	stale := func(l *Lease) bool {
		return l.Holder.Peer == holder.Peer && max(l.Holder.Incarnation, l.newest) < holder.Incarnation
	}
	stop := t.end(func(l *Lease) bool {
		return stale(l) && (l.patience == 0 || l.State == Draining) || l.Holder == holder && l.Job == job && l.State == Offered
	})
	t.orphan(stale)
	return stop
}

func (t *Table) end(over func(*Lease) bool) (stop []ID) {
	t.leases = slices.DeleteFunc(t.leases, func(l *Lease) bool { return l.State == Offered && over(l) })
	for _, l := range t.leases {
		if l.Running() && over(l) {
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
		due := l.Expires
		if l.State == Orphaned || l.State == Draining {
			due = l.deadline()
		}
		if l.State != Stopping && (!ok || due.Before(next)) {
			next, ok = due, true
		}
	}
	return next, ok
}
