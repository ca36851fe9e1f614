package simulation

import (
	"slices"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/queue"
)

// A line is the queue of jobs that have one scheduler.
type line struct {
	*world
	queue.Queue
	bidding bool
	started []*job
}

func (l *line) now() time.Time { return time.Unix(0, 0).Add(l.elapsed) }

func (l *line) submit(trainers, rounds int, bid float64) *job {
	j := rigidJob(l.world, trainers, rounds)
	j.line, j.rank = l, queue.Job{ID: j.name, Bid: bid, Created: l.now().Add(time.Duration(l.next()))}
	j.start()
	return j
}

func (l *line) hear(j *job, effects crew.Effects) {
	for _, m := range effects.Hired {
		if l.Hired(j.rank, m.Worker); !slices.Contains(l.started, j) {
			l.started = append(l.started, j)
		}
	}
	for _, m := range effects.Released {
		l.Released(j.rank, m.Worker, l.now())
	}
	if effects.Wish != nil {
		l.Wish(j.rank, *effects.Wish)
		l.after(0, l.turn)
	}
}

func (l *line) turn() {
	if l.bidding {
		return
	}
	if turn, due := l.Next(l.now()); due {
		j := l.jobs[turn.Job.ID]
		j.do(func() {
			a := j.crew.Place(turn.Reserved, turn.Crowded)
			if l.bidding = a != nil; l.bidding {
				j.auction(a)
			} else {
				l.Wish(j.rank, nil)
				l.after(0, l.turn)
			}
		})
	}
}

func (l *line) settled(outcome auction.Outcome, explained bool) auction.Outcome {
	l.bidding = false
	l.after(0, l.turn)
	return l.Settled(outcome, explained)
}

func (l *line) freed(worker string) {
	l.Freed(worker)
	l.turn()
}

func TestNoWaitingJobStarves(t *testing.T) {
	for seed := range uint64(10) {
		l := &line{world: market(seed, 4)}
		// Small jobs come faster than they can be done, so the workers are never all free by chance.
		var small func()
		small = func() {
			l.submit(1, 1+l.IntN(3), 0)
			l.after(l.between(time.Second, 5*time.Second), small)
		}
		small()
		l.runUntil(20*time.Second, never)
		large := l.submit(3+l.IntN(2), 1, 0)
		// Those before it take up to 80 s, and those that pass it 40 more.
		if !l.runUntil(3*time.Minute, func() bool { return large.model != nil }) {
			l.violate("seed %d: starved: %s", seed, large.why)
		}
		before := len(l.started)
		if l.runUntil(30*time.Second, never); len(l.started) < before+3 {
			l.violate("seed %d: the small jobs did not go on", seed)
		}
		l.verdict(t)
	}
}

func TestSmallJobsFillGapsThatALargeOneCannotUse(t *testing.T) {
	for _, trainers := range []int{4, 5} { // it must wait for a long job, or can never start
		l := &line{world: market(1, 4)}
		l.submit(1, 100, 0)
		l.runUntil(5*time.Second, never)
		l.submit(trainers, 1, 0)
		var last *job
		for range 9 {
			last = l.submit(1, 1, 0)
		}
		if !l.runUntil(90*time.Second, func() bool { return last.model != nil }) {
			l.violate("they waited for a job of %d trainers", trainers)
		}
		l.verdict(t)
	}
}

func TestAJobEndsWheneverEnoughHealthyWorkersRemain(t *testing.T) {
	for seed := range uint64(20) {
		w := newWorld(seed)
		cfg, trainers := drawConfig(w, 10), 1+w.IntN(4)
		cfg.MinTrainers = 1 + w.IntN(trainers)
		for range cfg.MinTrainers + cfg.Training.Stripes - 1 {
			w.addWorker(2).price = 1
		}
		for range 1 + w.IntN(2) {
			bad := w.addWorker(2)
			bad.broken, bad.price = true, 0
		}
		j := w.addJob(cfg, trainers)
		for range 3 {
			w.after(w.between(0, 30*time.Second), func() {
				spell(func(w *weather) *bool { return &w.noData }, true)(j, nil, nil, w.between(0, longestFault))
			})
		}
		j.start()
		if w.finish(20 * time.Minute); j.failures > 0 {
			w.violate("seed %d: the job was blamed", seed)
		}
		w.verdict(t)
	}
}

func TestAJobThatFailsEverywhereFailsFast(t *testing.T) {
	for seed := range uint64(10) {
		w := market(seed, 4+int(seed))
		for _, k := range w.workers {
			k.broken = true
		}
		j := rigidJob(w, 1+w.IntN(4), 1)
		j.start()
		if !w.runUntil(45*time.Second, func() bool { return j.failures > 0 }) {
			w.violate("seed %d: it is still trying", seed)
		}
		w.verdict(t)
	}
}
