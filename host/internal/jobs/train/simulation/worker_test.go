package simulation

import (
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	stoppingTime = 5 * time.Second // from SIGTERM to SIGKILL
	gib          = 1 << 30
)

// A worker models package worker.
type worker struct {
	*host
	capacity sdk.Resources
	price    float64
	rate     float64 // samples a second
	rare     bool    // it has the executor "rare"
	broken   bool    // no trainer starts on it
	old      bool    // it is of the first release

	table    *lease.Table
	slots    []*slot
	gathered []auction.Request
	draining bool
	alarm    int // the expiry timer that counts
}

type slot struct {
	lease.Lease
	ref      control.Ref
	job      *job
	task     *task
	ended    bool
	renewed  time.Duration // in true time
	patience time.Duration
}

type numbered struct {
	number int
	*bridge.Order
}

func (w *world) addWorker(cpu float64) *worker {
	k := &worker{
		host: w.newHost(fmt.Sprint("w", len(w.workers))), capacity: sdk.Resources{CPU: cpu, Memory: 8 * gib},
		price: float64(w.IntN(3)), rate: 100,
	}
	k.holds = func(digest string) bool {
		return slices.ContainsFunc(k.slots, func(s *slot) bool { return s.task != nil && !s.ended && s.task.published[digest] })
	}
	w.workers = append(w.workers, k)
	k.start()
	return k
}

func (w *worker) start() {
	w.up, w.table = true, lease.NewTable(w.capacity.CPU, w.capacity.Memory)
}

func (w *worker) kill() {
	for _, s := range w.slots {
		if s.task != nil {
			s.task.running = false
		}
	}
	w.up, w.slots, w.gathered, w.draining = false, nil, nil, false
	w.boot++
}

// drain leaves once every lease is released, or its patience has run out.
func (w *worker) drain(patience time.Duration, gone func()) {
	w.draining = true
	w.stop(w.table.EndPatience())
	for _, s := range w.slots {
		w.notify(s)
	}
	var wait func()
	wait = func() {
		if patience -= 100 * time.Millisecond; len(w.slots) > 0 && patience > 0 {
			w.timer(100*time.Millisecond, wait)
			return
		}
		for _, s := range w.slots {
			s.ended = true
			w.notify(s)
		}
		w.kill()
		gone()
	}
	wait()
}

func (w *worker) consider(r auction.Request) {
	if w.gathered = append(w.gathered, r); len(w.gathered) == 1 {
		w.timer(auction.Gather, w.bid)
	}
}

func (w *worker) bid() {
	requests := w.gathered
	w.gathered = nil
	for _, r := range requests {
		for _, id := range w.table.Supersede(r.Holder(), r.Job) {
			w.tell("%s ends a lease of the earlier %s", w.name, r.Scheduler)
			w.stop([]lease.ID{id})
		}
	}
	desk := auction.OpenDesk(w.table, requests, func(_ auction.Request, p auction.Part) string {
		switch {
		case w.draining:
			return "is shutting down"
		case p.Executor == "rare" && !w.rare:
			return `lacks the executor "rare"`
		}
		return ""
	})
	machine := sdk.Worker{Total: w.table.Total(), Free: w.table.Free(), Price: w.price, Now: w.now()}
	decisions, err := profit.Plugin().New().(sdk.Arbiter).Rank(machine, desk.Questions)
	w.timer(w.between(0, 5*time.Millisecond), func() {
		newID := func() lease.ID { return lease.ID(fmt.Sprint("l", w.next())) }
		for i, reply := range desk.Answer(decisions, err, newID, w.now()) {
			if to := w.jobs[requests[i].Scheduler]; len(reply.Offers)+len(reply.Refusals) > 0 {
				w.send(to.host, func() { to.reply(w, reply) })
			}
		}
		w.checkBookings()
		w.rearm()
	})
}

// rearm is a little late, as real timers are.
func (w *worker) rearm() {
	next, ok := w.table.NextExpiry()
	if w.alarm++; ok {
		alarm := w.alarm
		w.timer(next.Sub(w.now())+w.between(0, timerSlack), func() {
			if alarm == w.alarm {
				for _, id := range w.table.Expire(w.now()) {
					w.tell("%s lets a lease expire", w.name)
					w.stop([]lease.ID{id})
				}
				w.rearm()
			}
		})
	}
}

func (w *worker) slot(id lease.ID) *slot {
	if i := slices.IndexFunc(w.slots, func(s *slot) bool { return s.ID == id }); i >= 0 {
		return w.slots[i]
	}
	return nil
}

func (w *worker) renew(from *job, r control.Renewal) *control.Status {
	l, err := w.table.Renew(r.Lease, from.holder(r.Ref), r.Role, w.now())
	if err != nil {
		w.tell("%s refuses to renew a lease of %s", w.name, from.name)
		return &control.Status{Unknown: true}
	}
	s := w.slot(l.ID)
	if s == nil {
		s = &slot{Lease: l, ref: r.Ref, job: from, renewed: w.elapsed}
		w.slots = append(w.slots, s)
	}
	if w.old || w.draining {
		r.Patience, r.Current = 0, 0
	}
	w.table.Extend(l.ID, r.Patience, r.Current)
	for _, id := range w.table.Displace() {
		w.tell("%s stops an orphan", w.name)
		w.stop([]lease.ID{id})
	}
	w.rearm()
	w.checkRenewal(s, r.Patience)
	if r.Task != nil && (s.task == nil || r.Task.ID > s.task.status.Task) {
		if s.task != nil {
			s.task.running = false
		}
		s.task = startTask(w, s, r.Task.ID)
	}
	w.checkBookings()
	if r.Task != nil {
		w.order(from, r.Ref, r.Task.ID, r.Order)
	}
	return new(w.status(s))
}

func (w *worker) order(from *job, ref control.Ref, task int, o *control.Numbered) {
	if s := w.slot(ref.Lease); o != nil && s != nil && s.Holder == from.holder(ref) && s.task != nil && s.task.status.Task == task && int(o.Number) > s.task.order.number {
		s.task.order = numbered{int(o.Number), decode[bridge.Order](o.Order)}
		s.task.wake()
	}
}

func (w *worker) status(s *slot) (st control.Status) {
	if s.task != nil {
		if st = s.task.status; !w.old {
			st.Order = uint64(s.task.order.number)
		}
	}
	if w.sent > 0 && !w.old {
		st.Uplink = w.upBytes
	}
	st.Ref, st.Draining, st.Gone = s.ref, w.draining, s.ended
	return st
}

func (w *worker) notify(s *slot) {
	st := w.status(s)
	w.send(s.job.host, func() { s.job.reported(w, st) })
}

func (w *worker) stop(ids []lease.ID) {
	for _, id := range ids {
		s := w.slot(id)
		s.ended = true
		w.timer(pick(w.world, 0, 10*time.Millisecond, 50*time.Millisecond, stoppingTime), func() {
			if s.task != nil {
				s.task.running = false
			}
			if w.table.Freed(id); s.job.line != nil {
				w.send(s.job.host, func() { s.job.line.freed(w.name) })
			}
			w.slots = slices.DeleteFunc(w.slots, func(other *slot) bool { return other == s })
		})
	}
}
