package scheduler

import (
	"context"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/queue"
)

// turns is the shell of a scheduler's queue. Its lock is taken after any job's.
type turns struct {
	mu sync.Mutex
	queue.Queue
	wake wait.Bell
}

func (t *turns) with(f func(*queue.Queue)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f(&t.Queue)
}

// An Endless is a Kind whose jobs run until they are cancelled.
type Endless interface{ Endless() }

func (j *job) queued() queue.Job {
	_, endless := j.kind().(Endless)
	return queue.Job{ID: j.ID, Bid: j.Spec.Workers.Bid, Created: j.Created, Taste: j.Spec.Workers.Strategy, Endless: endless}
}

// tellQueue passes on what a step of the crew has changed.
func (e *Execution) tellQueue(effects crew.Effects) {
	if effects.Wish == nil && len(effects.Hired)+len(effects.Released) == 0 {
		return
	}
	e.turns.with(func(q *queue.Queue) {
		for _, m := range effects.Hired {
			q.Hired(e.queued(), m.Worker)
		}
		for _, m := range effects.Released {
			q.Released(e.queued(), m.Worker, time.Now())
		}
		if effects.Wish != nil {
			q.Wish(e.queued(), *effects.Wish)
			e.turns.wake.Ring()
		}
	})
}

// leaveQueue needs the job's lock.
func (e *Execution) leaveQueue() {
	e.turns.with(func(q *queue.Queue) { q.Wish(e.queued(), nil) })
	e.turns.wake.Ring()
}

func (s *Scheduler) freed(_ context.Context, from peer.ID, _ control.None) (control.None, error) {
	s.turns.with(func(q *queue.Queue) { q.Freed(from.String()) })
	s.auctions.hurry()
	s.turns.wake.Ring()
	return control.None{}, nil
}

// takeTurns holds all of the scheduler's auctions.
func (s *Scheduler) takeTurns() {
	for s.turns.wake.Wait(s.alive) {
		var turn queue.Turn
		var due bool
		if s.turns.with(func(q *queue.Queue) { turn, due = q.Next(time.Now()) }); due {
			s.takeTurn(turn)
			s.turns.wake.Ring()
		}
	}
}

func (s *Scheduler) takeTurn(turn queue.Turn) {
	s.mu.Lock()
	j := s.jobs[turn.Job.ID]
	s.mu.Unlock()
	if j == nil {
		return // it has left the queue meanwhile
	}
	var a *crew.Auction
	j.mu.Lock()
	e := j.execution
	if e != nil && e.work != nil {
		e.step(func() {
			if a = e.Place(turn.Reserved, turn.Crowded); a == nil {
				e.leaveQueue()
			}
		})
	}
	j.mu.Unlock()
	if a != nil {
		e.auction(a, turn.Crowded)
	}
}

// showPlaces adds to the views of waiting jobs where they stand.
func (s *Scheduler) showPlaces(views ...*View) {
	var places map[string]queue.Place
	s.turns.with(func(q *queue.Queue) { places = q.Places() })
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, v := range views {
		place, leader := places[v.ID], s.jobs[places[v.ID].Leader]
		if v.State != Placing {
			continue
		}
		if v.Queue = place.Number; leader != nil && s.jobs[v.ID] != nil {
			why := strings.Replace(place.Why, " in "+leader.Spec.File+".", " in "+s.jobs[v.ID].Spec.File+".", 1)
			v.Reason = why + "\nJobs before it in the queue wait for the same workers. A higher workers.bid goes first."
		}
	}
}
