// Package ledger accounts for the rows of a training run, so that each is
// counted exactly once per epoch, whatever fails.
//
// A row is available until it joins a Lot, which makes it assigned. The lot is
// then either used or trimmed, which makes its rows available again. The ledger
// is a pure state machine, and its size follows the number of slices and open
// lots, not the number of rows or epochs.
package ledger

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
)

// A Range is rows Start to End-1 of one slice in one epoch.
type Range struct {
	Epoch int   `json:"epoch"`
	Slice int   `json:"slice"`
	Start int64 `json:"start"`
	End   int64 `json:"end"`
}

// Rows returns the length of r.
func (r Range) Rows() int64 { return r.End - r.Start }

func (r Range) precedes(next Range) bool {
	return r.Epoch == next.Epoch && r.Slice == next.Slice && r.End == next.Start
}

func compareRanges(a, b Range) int {
	return cmp.Or(a.Epoch-b.Epoch, a.Slice-b.Slice, cmp.Compare(a.Start, b.Start))
}

// A Lot is rows assigned to one holder, in the order that it trains on them.
// Only the ledger changes its fields.
type Lot struct {
	Holder string
	Ranges []Range
	Rows   int64
}

// A Ledger hands out the rows of every epoch.
type Ledger struct {
	rows   []int64 // in each slice
	epochs int
	seed   uint64

	opened int   // slices that have been started, over all epochs
	order  []int // of the slices in orderEpoch
	// orderEpoch is -1 until the first slice is opened.
	orderEpoch int

	// lanes keeps the rest of the slice that each holder is working through,
	// so that a slice is downloaded by one trainer and not by all.
	lanes    map[string]Range
	returned []Range
	lots     map[*Lot]struct{}

	total, assigned, used int64
}

// New returns a ledger over slices of the given lengths.
func New(rows []int64, epochs int, seed uint64) *Ledger {
	l := &Ledger{
		rows: rows, epochs: epochs, seed: seed, orderEpoch: -1,
		lanes: map[string]Range{}, lots: map[*Lot]struct{}{},
	}
	for _, n := range rows {
		l.total += n * int64(epochs)
	}
	return l
}

// Total is the number of rows in the whole run.
func (l *Ledger) Total() int64 { return l.total }

// Used is the number of rows that are counted in the model.
func (l *Ledger) Used() int64 { return l.used }

// Available is the number of rows that can still be assigned.
func (l *Ledger) Available() int64 { return l.total - l.used - l.assigned }

// Grow appends rows to lot until it has n, or none is available.
func (l *Ledger) Grow(lot *Lot, n int64) {
	for lot.Rows < n && l.Available() > 0 {
		lane := l.lanes[lot.Holder]
		if lane.Rows() == 0 {
			delete(l.lanes, lot.Holder)
			lane = l.nextRange()
		}
		taken := lane
		taken.End = min(lane.End, lane.Start+n-lot.Rows)
		lane.Start = taken.End
		l.lanes[lot.Holder] = lane
		if taken.Rows() == 0 {
			continue // an empty slice
		}
		if last := len(lot.Ranges) - 1; last >= 0 && lot.Ranges[last].precedes(taken) {
			lot.Ranges[last].End = taken.End
		} else {
			lot.Ranges = append(lot.Ranges, taken)
		}
		lot.Rows += taken.Rows()
		l.assigned += taken.Rows()
		l.lots[lot] = struct{}{}
	}
}

// nextRange prefers returned rows, so that old epochs get finished. At the very
// end it breaks up the lanes, so that nobody idles while rows are left.
func (l *Ledger) nextRange() Range {
	if len(l.returned) == 0 && l.opened == len(l.rows)*l.epochs {
		for _, holder := range slices.Sorted(maps.Keys(l.lanes)) {
			l.Forget(holder)
		}
	}
	if len(l.returned) > 0 {
		r := l.returned[0]
		l.returned = l.returned[1:]
		return r
	}
	epoch := l.opened / len(l.rows)
	if epoch != l.orderEpoch {
		l.order, l.orderEpoch = l.shuffle(epoch), epoch
	}
	slice := l.order[l.opened%len(l.rows)]
	l.opened++
	return Range{epoch, slice, 0, l.rows[slice]}
}

// shuffle orders an epoch's slices. Checkpoints depend on it, so it is spelled
// out over PCG, whose output Go fixes, rather than left to rand.Perm.
func (l *Ledger) shuffle(epoch int) []int {
	source := rand.NewPCG(l.seed, uint64(epoch))
	order := make([]int, len(l.rows))
	for i := range order {
		j := source.Uint64() % uint64(i+1)
		order[i], order[j] = order[j], i
	}
	return order
}

// Trim keeps the first n rows of lot and makes the rest available again.
func (l *Ledger) Trim(lot *Lot, n int64) {
	for lot.Rows > n {
		last := &lot.Ranges[len(lot.Ranges)-1]
		cut := *last
		cut.Start = max(cut.Start, cut.End-(lot.Rows-n))
		if last.End = cut.Start; last.Rows() == 0 {
			lot.Ranges = lot.Ranges[:len(lot.Ranges)-1]
		}
		lot.Rows -= cut.Rows()
		l.assigned -= cut.Rows()
		if lane, ok := l.lanes[lot.Holder]; ok && cut.precedes(lane) {
			lane.Start = cut.Start
			l.lanes[lot.Holder] = lane
		} else {
			l.returned = append(l.returned, cut)
		}
	}
	if lot.Rows == 0 {
		delete(l.lots, lot)
	}
}

// Use counts the rows of lot, and empties it.
func (l *Ledger) Use(lot *Lot) {
	l.assigned -= lot.Rows
	l.used += lot.Rows
	lot.Ranges, lot.Rows = nil, 0
	delete(l.lots, lot)
}

// Forget lets others have the slice that holder was working through.
func (l *Ledger) Forget(holder string) {
	if lane := l.lanes[holder]; lane.Rows() > 0 {
		l.returned = append(l.returned, lane)
	}
	delete(l.lanes, holder)
}
