package ledger

import (
	"fmt"
	"slices"
)

// A Snapshot says which rows are used: those of the first Opened slices, in
// the run's order, apart from Unused.
type Snapshot struct {
	Opened int     `json:"opened"`
	Unused []Range `json:"unused,omitempty"`
}

// Snapshot records the used rows. Assigned ones count as available.
func (l *Ledger) Snapshot() Snapshot {
	unused := slices.Clone(l.returned)
	for _, lane := range l.lanes {
		if lane.Rows() > 0 {
			unused = append(unused, lane)
		}
	}
	for lot := range l.lots {
		unused = append(unused, lot.Ranges...)
	}
	slices.SortFunc(unused, compareRanges)
	merged := unused[:0]
	for _, r := range unused {
		if last := len(merged) - 1; last >= 0 && merged[last].precedes(r) {
			merged[last].End = r.End
		} else {
			merged = append(merged, r)
		}
	}
	return Snapshot{l.opened, merged}
}

// Restore returns a ledger over the same slices, in the state s.
func (l *Ledger) Restore(s Snapshot) (*Ledger, error) {
	if s.Opened < 0 || s.Opened > len(l.rows)*l.epochs {
		return nil, fmt.Errorf("it has opened %d slices, and the run has %d", s.Opened, len(l.rows)*l.epochs)
	}
	r := New(l.rows, l.epochs, l.seed)
	r.opened, r.returned = s.Opened, slices.Clone(s.Unused)
	epoch, begun := 0, make([]bool, len(r.rows)) // the epoch in hand, and its opened slices
	if s.Opened > 0 {
		epoch = s.Opened / len(r.rows)
		r.used = r.total / int64(r.epochs) * int64(epoch)
		for _, slice := range r.shuffle(epoch)[:s.Opened%len(r.rows)] {
			r.used, begun[slice] = r.used+r.rows[slice], true
		}
	}
	var last Range
	for _, u := range s.Unused {
		if u.Slice < 0 || u.Slice >= len(r.rows) || u.Start < 0 || u.Start >= u.End || u.End > r.rows[u.Slice] {
			return nil, fmt.Errorf("rows %d to %d of slice %d are not in the dataset", u.Start, u.End, u.Slice)
		}
		// Either would have rows handed out twice.
		unopened := u.Epoch > epoch || u.Epoch == epoch && !begun[u.Slice]
		if last.Start = last.End; unopened || u.Epoch < 0 || compareRanges(u, last) < 0 {
			return nil, fmt.Errorf("rows %d to %d of slice %d in epoch %d are out of order", u.Start, u.End, u.Slice, u.Epoch)
		}
		r.used, last = r.used-u.Rows(), u
	}
	return r, nil
}

// A Cell counts the rows of neighbouring slices in one epoch. A slice is used
// when all its rows are, assigned while any is, and otherwise available.
type Cell struct {
	Rows     int64 `json:"rows"`
	Assigned int64 `json:"assigned"`
	Used     int64 `json:"used"`
}

// Coverage describes the oldest unfinished epoch, in at most width cells.
func (l *Ledger) Coverage(width int) (epoch int, cells []Cell) {
	if len(l.rows) == 0 {
		return 0, nil
	}
	unused := l.Snapshot().Unused
	epoch = min(l.opened/len(l.rows), l.epochs-1)
	if len(unused) > 0 {
		epoch = min(epoch, unused[0].Epoch)
	}
	cells = make([]Cell, min(width, len(l.rows)))
	cell := func(slice int) *Cell { return &cells[slice*len(cells)/len(l.rows)] }
	for i, slice := range l.shuffle(epoch) {
		cell(slice).Rows += l.rows[slice]
		if epoch*len(l.rows)+i < l.opened {
			cell(slice).Used += l.rows[slice]
		}
	}
	for _, r := range unused {
		if r.Epoch == epoch {
			cell(r.Slice).Used -= r.Rows()
		}
	}
	for lot := range l.lots {
		for _, r := range lot.Ranges {
			if r.Epoch == epoch {
				cell(r.Slice).Assigned += r.Rows()
			}
		}
	}
	return epoch, cells
}
