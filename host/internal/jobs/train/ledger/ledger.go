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
	"errors"
	"fmt"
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
	Site   string // whose private rows it takes, if the run is on those
	Holder string // lots with the same one work through a slice together
	Ranges []Range
	Rows   int64
}

// A Ledger hands out the rows of every epoch. They are in one pool, or in one for each site.
type Ledger struct {
	seed  uint64
	pools map[string]*pool // by site
}

// New returns a ledger over slices of the given lengths. Without any, it waits for Open.
func New(rows []int64, epochs int, seed uint64) *Ledger {
	l := &Ledger{seed: seed, pools: map[string]*pool{}}
	if len(rows) > 0 {
		l.pools[""] = newPool(rows, epochs, seed)
	}
	return l
}

// A Length describes data that trainers have of their own. Each epoch of it is one slice.
type Length struct {
	Rows    int64  `json:"rows"`
	Dropped int64  `json:"dropped,omitempty"` // from the end of each epoch
	Epochs  int    `json:"epochs"`
	Limit   int64  `json:"limit,omitempty"`  // on the rows of all epochs
	Digest  string `json:"digest,omitempty"` // tells other rows of the same number apart
}

func (n Length) pool(seed uint64) *pool {
	p := newPool([]int64{n.Rows - n.Dropped}, n.Epochs, seed)
	if p.own = &n; n.Limit > 0 {
		p.total = min(p.total, n.Limit)
	}
	return p
}

// Open adds a site's rows, or under "" those that all trainers share. If they
// are known, it brings them back, and with extend takes on the new epochs and limit.
func (l *Ledger) Open(site string, n Length, extend bool) error {
	p := l.pools[site]
	if p == nil {
		l.pools[site] = n.pool(l.seed)
		return nil
	}
	if p.own.Rows != n.Rows {
		return fmt.Errorf("its data has %d rows, and the job's has %d", n.Rows, p.own.Rows)
	} else if p.own.Digest != n.Digest {
		return errors.New("it has picked other rows than the job's, so give random_split a seed")
	}
	if n.Dropped, p.away = p.own.Dropped, false; extend && n != *p.own {
		longer := n.pool(l.seed)
		if err := longer.restore(p.snapshot()); err != nil {
			return fmt.Errorf("it would train for %d epochs, and the job is past that", n.Epochs)
		}
		l.pools[site] = longer
	}
	return nil
}

// Leave keeps a site's rows from being handed out until it is opened again.
func (l *Ledger) Leave(site string) {
	if p := l.pools[site]; p != nil && site != "" {
		p.away = true
	}
}

// Forgo gives up the remaining rows of the sites that have left, and returns their number for each.
func (l *Ledger) Forgo() map[string]int64 {
	forgone := map[string]int64{}
	for site, p := range l.pools {
		if p.away && p.used < p.total {
			forgone[site], p.total = p.total-p.used, p.used
		}
	}
	return forgone
}

func (l *Ledger) sum(of func(*pool) int64) (rows int64) {
	for _, p := range l.pools {
		rows += of(p)
	}
	return rows
}

// Total is the number of rows in the whole run.
func (l *Ledger) Total() int64 { return l.sum(func(p *pool) int64 { return p.total }) }

// Used is the number of rows that are counted in the model.
func (l *Ledger) Used() int64 { return l.sum(func(p *pool) int64 { return p.used }) }

// Assigned is the number of rows in lots.
func (l *Ledger) Assigned() int64 { return l.sum(func(p *pool) int64 { return p.assigned }) }

// Available is the number of rows that can still be assigned.
func (l *Ledger) Available() int64 { return l.sum((*pool).available) }

// AvailableAt is the number of those that a site's lots can take.
func (l *Ledger) AvailableAt(site string) int64 {
	if p := l.pools[site]; p != nil {
		return p.available()
	}
	return 0
}

// Grow appends rows to lot until it has n, or none is available.
func (l *Ledger) Grow(lot *Lot, n int64) { l.of(lot).grow(lot, n) }

// Trim keeps the first n rows of lot and makes the rest available again.
func (l *Ledger) Trim(lot *Lot, n int64) { l.of(lot).trim(lot, n) }

// Move appends the first n rows of one lot to another of the same site.
func (l *Ledger) Move(from, to *Lot, n int64) { l.of(from).move(from, to, n) }

// Use counts the rows of lot, and empties it.
func (l *Ledger) Use(lot *Lot) { l.of(lot).use(lot) }

// Forget lets others have the slice that holder was working through.
func (l *Ledger) Forget(holder string) { l.of(&Lot{}).forget(holder) }

// of returns an empty pool for a site that has not been opened.
func (l *Ledger) of(lot *Lot) *pool {
	if p := l.pools[lot.Site]; p != nil {
		return p
	}
	return &pool{}
}
