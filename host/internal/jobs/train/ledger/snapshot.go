package ledger

import (
	"fmt"
	"maps"
	"slices"
)

// A Snapshot says which rows are used: those of the first Opened slices, in
// the run's order, apart from Unused.
type Snapshot struct {
	Opened int     `json:"opened"`
	Unused []Range `json:"unused,omitempty"`
	// Own has the trainers' own data, by site.
	Own map[string]OwnSnapshot `json:"own,omitempty"`
}

// An OwnSnapshot says which rows of some trainers' own data are used.
type OwnSnapshot struct {
	Length Length   `json:"length"`
	Used   Snapshot `json:"used"`
}

// Snapshot records the used rows. Assigned ones count as available.
func (l *Ledger) Snapshot() (s Snapshot) {
	for site, p := range l.pools {
		if p.own == nil {
			return p.snapshot()
		} else if s.Own == nil {
			s.Own = map[string]OwnSnapshot{}
		}
		s.Own[site] = OwnSnapshot{*p.own, p.snapshot()}
	}
	return s
}

func (p *pool) snapshot() Snapshot {
	unused := slices.Clone(p.returned)
	for _, lane := range p.lanes {
		if lane.Rows() > 0 {
			unused = append(unused, lane)
		}
	}
	for lot := range p.lots {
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
	return Snapshot{Opened: p.opened, Unused: merged}
}

// Restore returns a ledger over the same rows, in the state s. A site that only s knows of has left.
func (l *Ledger) Restore(s Snapshot) (*Ledger, error) {
	r := New(nil, 0, l.seed)
	for site, own := range s.Own {
		if n := own.Length; n.Dropped < 0 || n.Rows <= n.Dropped || n.Epochs < 1 {
			return nil, fmt.Errorf("it has %d epochs of %d rows", n.Epochs, n.Rows-n.Dropped)
		}
		r.pools[site] = own.Length.pool(l.seed)
		r.Leave(site)
	}
	for site, p := range l.pools {
		if p.own == nil {
			r.pools[site] = newPool(p.rows, p.epochs, p.seed)
			return r, r.pools[site].restore(s)
		}
		r.pools[site] = p.own.pool(l.seed)
		r.pools[site].away = p.away
	}
	for site, own := range s.Own {
		if err := r.pools[site].restore(own.Used); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// restore puts a new pool in the state s.
func (p *pool) restore(s Snapshot) error {
	if s.Opened < 0 || s.Opened > len(p.rows)*p.epochs {
		return fmt.Errorf("it has opened %d slices, and the run has %d", s.Opened, len(p.rows)*p.epochs)
	}
	p.opened, p.returned = s.Opened, slices.Clone(s.Unused)
	epoch, begun := 0, make([]bool, len(p.rows)) // the epoch in hand, and its opened slices
	if s.Opened > 0 {
		epoch = s.Opened / len(p.rows)
		p.used = p.epochRows() * int64(epoch)
		for _, slice := range p.shuffle(epoch)[:s.Opened%len(p.rows)] {
			p.used, begun[slice] = p.used+p.rows[slice], true
		}
	}
	var last Range
	for _, u := range s.Unused {
		if u.Slice < 0 || u.Slice >= len(p.rows) || u.Start < 0 || u.Start >= u.End || u.End > p.rows[u.Slice] {
			return fmt.Errorf("rows %d to %d of slice %d are not in the dataset", u.Start, u.End, u.Slice)
		}
		// Either would have rows handed out twice.
		unopened := u.Epoch > epoch || u.Epoch == epoch && !begun[u.Slice]
		if last.Start = last.End; unopened || u.Epoch < 0 || compareRanges(u, last) < 0 {
			return fmt.Errorf("rows %d to %d of slice %d in epoch %d are out of order", u.Start, u.End, u.Slice, u.Epoch)
		}
		p.used, last = p.used-u.Rows(), u
	}
	p.total = max(p.total, p.used) // a limit may have been lowered
	return nil
}

// A Cell counts the rows of neighbouring slices in one epoch. A slice is used
// when all its rows are, assigned while any is, and otherwise available.
type Cell struct {
	Rows     int64 `json:"rows"`
	Assigned int64 `json:"assigned"`
	Used     int64 `json:"used"`
}

// Coverage describes the oldest unfinished epoch, in at most width cells, or in one for each site.
func (l *Ledger) Coverage(width int) (epoch int, cells []Cell) {
	for i, site := range slices.Sorted(maps.Keys(l.pools)) {
		oldest, own := l.pools[site].coverage(width)
		if cells = append(cells, own...); i == 0 || oldest < epoch {
			epoch = oldest
		}
	}
	return epoch, cells
}

func (p *pool) coverage(width int) (epoch int, cells []Cell) {
	unused := p.snapshot().Unused
	epoch = min(p.opened/len(p.rows), p.epochs-1)
	if len(unused) > 0 {
		epoch = min(epoch, unused[0].Epoch)
	}
	cells = make([]Cell, min(width, len(p.rows)))
	cell := func(slice int) *Cell { return &cells[slice*len(cells)/len(p.rows)] }
	for i, slice := range p.shuffle(epoch) {
		cell(slice).Rows += p.rows[slice]
		if epoch*len(p.rows)+i < p.opened {
			cell(slice).Used += p.rows[slice]
		}
	}
	for _, r := range unused {
		if r.Epoch == epoch {
			cell(r.Slice).Used -= r.Rows()
		}
	}
	for lot := range p.lots {
		for _, r := range lot.Ranges {
			if r.Epoch == epoch {
				cell(r.Slice).Assigned += r.Rows()
			}
		}
	}
	return epoch, cells
}
