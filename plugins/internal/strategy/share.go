package strategy

import (
	"cmp"
	"container/heap"
	"math"
	"slices"

	"github.com/hypha-host/hypha/sdk"
)

// Share divides a round so that the last update arrives as early as it can.
// Shares are whole batches, except where a trainer has done a part of one and
// for the round's last. The time taken is O(n log n) in the trainers, whatever
// the number of samples.
func (ByCost) Share(round sdk.Round) ([]int64, error) {
	batch := max(round.BatchSize, 1)
	trainers := model(round.Trainers)
	left := round.Samples
	for _, t := range trainers {
		left -= t.done
	}
	if left > 0 && len(trainers) > 0 {
		left -= pour(trainers, left, batch)
		deal(trainers, left, batch)
	}
	shares := make([]int64, len(trainers))
	for _, t := range trainers {
		shares[t.index] = t.share
	}
	return shares, nil
}

type trainer struct {
	index       int
	rate        float64
	delay       float64 // seconds spent other than on training
	done, share int64
}

// finish is when t's update would arrive, given more samples than its share.
func (t *trainer) finish(more int64) float64 {
	return t.delay + float64(t.share+more-t.done)/t.rate
}

// model takes a trainer of unknown speed for an average one. With no speed
// known, delays cannot be weighed against work, and are left out.
func model(measured []sdk.Trainer) []*trainer {
	known := func(rate float64) bool { return rate > 0 && !math.IsInf(rate, 1) }
	var mean, n float64
	for _, t := range measured {
		if known(t.Rate) {
			n++
			mean += (t.Rate - mean) / n
		}
	}
	trainers := make([]*trainer, len(measured))
	for i, t := range measured {
		m := &trainer{index: i, rate: t.Rate, delay: t.Wait.Seconds() + t.Transfer.Seconds(), done: t.Done, share: t.Done}
		switch {
		case n == 0:
			m.rate, m.delay = 1, float64(t.Done) // so that the totals come out equal
		case !known(t.Rate):
			m.rate = mean
		}
		trainers[i] = m
	}
	return trainers
}

// pour finds when the round would end if samples could be split at will, and
// gives each trainer the whole batches that it surely ends by then. That
// leaves about a batch a trainer to deal.
func pour(trainers []*trainer, left, batch int64) (given int64) {
	slices.SortStableFunc(trainers, func(a, b *trainer) int { return cmp.Compare(a.delay, b.delay) })
	end, rate, work := trainers[0].delay, 0.0, float64(left)
	for i, t := range trainers {
		rate += t.rate
		if i+1 == len(trainers) || (trainers[i+1].delay-end)*rate >= work {
			end += work / rate
			break
		}
		work -= (trainers[i+1].delay - end) * rate
		end = trainers[i+1].delay
	}
	for _, t := range trainers {
		if can := (end - t.delay) * t.rate; can >= 1 {
			most := t.done + min(int64(min(can, float64(left))), left-given)
			t.share = max(t.done, most/batch*batch)
			given += t.share - t.done
		}
	}
	return given
}

// deal gives out the rest a batch at a time, to whoever would end it first.
func deal(trainers []*trainer, left, batch int64) {
	q := &queue{trainers, batch}
	heap.Init(q)
	for step := 0; left > 0; step++ {
		t := trainers[0]
		n := min(q.next(t), left)
		if step > 4*len(trainers) {
			n = left // speeds so extreme that rounding has defeated pour
		}
		t.share += n
		left -= n
		heap.Fix(q, 0)
	}
}

type queue struct {
	trainers []*trainer
	batch    int64
}

// next is how many samples complete t's next batch.
func (q *queue) next(t *trainer) int64 { return q.batch - t.share%q.batch }

func (q *queue) Less(i, j int) bool {
	a, b := q.trainers[i], q.trainers[j]
	return cmp.Or(cmp.Compare(a.finish(q.next(a)), b.finish(q.next(b))), cmp.Compare(a.index, b.index)) < 0
}

func (q *queue) Len() int      { return len(q.trainers) }
func (q *queue) Swap(i, j int) { q.trainers[i], q.trainers[j] = q.trainers[j], q.trainers[i] }
func (q *queue) Push(t any)    { q.trainers = append(q.trainers, t.(*trainer)) }

func (q *queue) Pop() any {
	last := q.trainers[q.Len()-1]
	q.trainers = q.trainers[:q.Len()-1]
	return last
}
