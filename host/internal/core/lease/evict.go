package lease

import (
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

// An Eviction is a worker's own reason to end a lease.
type Eviction struct {
	Lease  ID
	Reason string
}

func names(evictions []Eviction, id ID) bool {
	return slices.ContainsFunc(evictions, func(e Eviction) bool { return e.Lease == id })
}

func (t *Table) find(id ID) *Lease {
	if i := slices.IndexFunc(t.leases, func(l *Lease) bool { return l.ID == id }); i >= 0 {
		return t.leases[i]
	}
	return nil
}

// rival returns an offer that would evict l, or nil.
func (t *Table) rival(l *Lease) *Lease {
	if i := slices.IndexFunc(t.leases, func(offer *Lease) bool { return names(offer.Evicts, l.ID) }); i >= 0 {
		return t.leases[i]
	}
	return nil
}

func (t *Table) mayEvict(job tenant, evictions []Eviction) bool {
	return !slices.ContainsFunc(evictions, func(e Eviction) bool {
		l := t.find(e.Lease)
		if l == nil || l.State != Active || l.tenant() == job || slices.Contains(l.beaten, job) {
			return true
		}
		rival := t.rival(l)
		return rival != nil && rival.tenant() != job
	})
}

// Room returns what would be free once those leases were evicted.
func (t *Table) Room(evictions []Eviction) sdk.Resources {
	room := t.spare()
	for _, l := range t.leases {
		if names(evictions, l.ID) && !l.yielded {
			room = room.Add(l.Held())
		}
	}
	return withDevices(room, t.freeDevices(0, evictions...))
}

// makeRoom evicts for a lease that has just been accepted, for as long as it does
// not fit. It may have been accepted in a smaller role, or others may have left.
func (t *Table) makeRoom(l *Lease, now time.Time) {
	evictions := l.Evicts
	l.Evicts = nil
	for _, e := range evictions {
		if old := t.find(e.Lease); old != nil && !old.yielded && (t.overbooked() || shareDevice(l, old)) {
			t.Evict(e, now)
			old.yielded = true
			for _, job := range append(slices.Clone(old.beaten), old.tenant()) {
				if !slices.Contains(l.beaten, job) {
					l.beaten = append(l.beaten, job)
				}
			}
		}
	}
}

// Evict has a lease drain for the table's notice. Nobody is there to take an
// orphan's work, so that ends at the next Expire.
func (t *Table) Evict(e Eviction, now time.Time) {
	if l := t.find(e.Lease); l != nil && (l.State == Active || l.State == Orphaned) {
		l.State, l.Reason, l.leaveBy = Draining, e.Reason, now.Add(t.Notice)
	}
}

// EvictAll withdraws every offer, and has every lease drain until then at most.
func (t *Table) EvictAll(reason string, until time.Time) {
	t.end(func(l *Lease) bool { return l.State == Offered })
	for _, l := range t.leases {
		if l.Running() && (l.State != Draining || until.Before(l.leaveBy)) {
			l.State, l.Reason, l.leaveBy = Draining, reason, until
		}
	}
}
