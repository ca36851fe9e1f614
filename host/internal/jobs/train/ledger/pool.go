package ledger

import (
	"maps"
	"math/rand/v2"
	"slices"
)

// A pool hands out the rows of every epoch of one dataset.
type pool struct {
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

	own  *Length // unless it is the job's dataset
	away bool    // nobody is there to train on it
}

func newPool(rows []int64, epochs int, seed uint64) *pool {
	p := &pool{
		rows: rows, epochs: epochs, seed: seed, orderEpoch: -1,
		lanes: map[string]Range{}, lots: map[*Lot]struct{}{},
	}
	p.total = p.epochRows() * int64(epochs)
	return p
}

func (p *pool) epochRows() (rows int64) {
	for _, n := range p.rows {
		rows += n
	}
	return rows
}

func (p *pool) available() int64 {
	if p.away {
		return 0
	}
	return p.total - p.used - p.assigned
}

func (p *pool) grow(lot *Lot, n int64) {
	for lot.Rows < n && p.available() > 0 {
		lane := p.lanes[lot.Holder]
		if lane.Rows() == 0 {
			delete(p.lanes, lot.Holder)
			lane = p.nextRange()
		}
		taken := lane
		taken.End = min(lane.End, lane.Start+min(n-lot.Rows, p.available()))
		lane.Start = taken.End
		p.lanes[lot.Holder] = lane
		if taken.Rows() == 0 {
			continue // an empty slice
		}
		p.add(lot, taken)
		p.assigned += taken.Rows()
	}
}

func (p *pool) add(lot *Lot, r Range) {
	if last := len(lot.Ranges) - 1; last >= 0 && lot.Ranges[last].precedes(r) {
		lot.Ranges[last].End = r.End
	} else {
		lot.Ranges = append(lot.Ranges, r)
	}
	lot.Rows += r.Rows()
	p.lots[lot] = struct{}{}
}

func (p *pool) move(from, to *Lot, n int64) {
	for n > 0 {
		first := &from.Ranges[0]
		moved := *first
		moved.End = min(first.End, first.Start+n)
		if first.Start = moved.End; first.Rows() == 0 {
			from.Ranges = from.Ranges[1:]
		}
		from.Rows, n = from.Rows-moved.Rows(), n-moved.Rows()
		p.add(to, moved)
	}
	if from.Rows == 0 {
		delete(p.lots, from)
	}
}

// nextRange prefers returned rows, so that old epochs get finished. At the very
// end it breaks up the lanes, so that nobody idles while rows are left.
func (p *pool) nextRange() Range {
	if len(p.returned) == 0 && p.opened == len(p.rows)*p.epochs {
		for _, holder := range slices.Sorted(maps.Keys(p.lanes)) {
			p.forget(holder)
		}
	}
	if len(p.returned) > 0 {
		r := p.returned[0]
		p.returned = p.returned[1:]
		return r
	}
	epoch := p.opened / len(p.rows)
	if epoch != p.orderEpoch {
		p.order, p.orderEpoch = p.shuffle(epoch), epoch
	}
	slice := p.order[p.opened%len(p.rows)]
	p.opened++
	return Range{epoch, slice, 0, p.rows[slice]}
}

// shuffle orders an epoch's slices. Checkpoints depend on it, so it is spelled
// out over PCG, whose output Go fixes, rather than left to rand.Perm.
func (p *pool) shuffle(epoch int) []int {
	source := rand.NewPCG(p.seed, uint64(epoch))
	order := make([]int, len(p.rows))
	for i := range order {
		j := source.Uint64() % uint64(i+1)
		order[i], order[j] = order[j], i
	}
	return order
}

func (p *pool) trim(lot *Lot, n int64) {
	for lot.Rows > n {
		last := &lot.Ranges[len(lot.Ranges)-1]
		cut := *last
		cut.Start = max(cut.Start, cut.End-(lot.Rows-n))
		if last.End = cut.Start; last.Rows() == 0 {
			lot.Ranges = lot.Ranges[:len(lot.Ranges)-1]
		}
		lot.Rows -= cut.Rows()
		p.assigned -= cut.Rows()
		if lane, ok := p.lanes[lot.Holder]; ok && cut.precedes(lane) {
			lane.Start = cut.Start
			p.lanes[lot.Holder] = lane
		} else {
			p.returned = append(p.returned, cut)
		}
	}
	if lot.Rows == 0 {
		delete(p.lots, lot)
	}
}

func (p *pool) use(lot *Lot) {
	p.assigned -= lot.Rows
	p.used += lot.Rows
	lot.Ranges, lot.Rows = nil, 0
	delete(p.lots, lot)
}

func (p *pool) forget(holder string) {
	if lane := p.lanes[holder]; lane.Rows() > 0 {
		p.returned = append(p.returned, lane)
	}
	delete(p.lanes, holder)
}
