package scheduler

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/queue"
	"github.com/hypha-host/hypha/sdk"
)

const (
	maxReplies = 50_000
	maxShown   = 64 // offers in a job's view
	maxAddrs   = 16 // in a request, which has a limit on its size
	// A worker that has answered within lately is expected to again, and a queue
	// that has moved within it is worth hurrying.
	lately = 10 * time.Second
)

// auctions are the scheduler's recent requests.
type auctions struct {
	mu     sync.Mutex
	recent map[string]*sale
	// lag is how long the slowest reply of late took. It stretches the window by
	// half as much again, so that distant workers get their chance, and fades by
	// a quarter with each auction.
	lag time.Duration

	heard   map[peer.ID]time.Time
	movedAt time.Time // when a worker was last won or freed

	failures map[string]int // of tasks, by worker, since the scheduler's start
}

type sale struct {
	opened time.Time
	book   *auction.Book // nil once the window has closed
	// A sale in a hurry closes once it has heard from all that it awaits.
	awaited map[peer.ID]bool
	close   func()
}

func (a *auctions) hurry() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.movedAt = time.Now()
}

func (a *auctions) failed(worker string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.failures[worker]++
}

// open takes replies into book until shut. If other jobs wait, it may call early before the window is over.
func (a *auctions) open(id string, book *auction.Book, crowded bool, early func()) (window time.Duration, shut func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	maps.DeleteFunc(a.recent, func(_ string, s *sale) bool { return time.Since(s.opened) > 2*auction.MaxWindow })
	maps.DeleteFunc(a.heard, func(_ peer.ID, at time.Time) bool { return time.Since(at) > lately })
	s := &sale{time.Now(), book, map[peer.ID]bool{}, early}
	if crowded && time.Since(a.movedAt) < lately {
		for worker := range a.heard {
			s.awaited[worker] = true
		}
	}
	window = min(max(auction.Window, a.lag*3/2), auction.MaxWindow)
	a.recent[id], a.lag = s, a.lag*3/4
	return window, func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		s.book = nil
	}
}

// reply books a worker's offers, or releases them if they come too late.
func (s *Scheduler) reply(_ context.Context, from peer.ID, r auction.Reply) (control.None, error) {
	a := &s.auctions
	a.mu.Lock()
	defer a.mu.Unlock()
	sale := a.recent[r.Request]
	if sale != nil && len(a.heard) < maxReplies {
		a.heard[from] = time.Now()
	}
	if sale != nil && time.Since(sale.opened) > auction.Window {
		a.lag = max(a.lag, time.Since(sale.opened))
	}
	if sale != nil && sale.book != nil && sale.book.Replies() < maxReplies {
		r.Sender = s.profile(from, r)
		sale.book.Add(from.String(), r)
		if sale.awaited[from] {
			if delete(sale.awaited, from); len(sale.awaited) == 0 {
				sale.close()
			}
		}
		return control.None{}, nil
	}
	for _, id := range r.Leases() {
		control.Release.Notify(s.Calls, from, control.Ref{Lease: id, Incarnation: r.Incarnation})
	}
	return control.None{}, nil
}

// profile is what a strategy is told of the worker behind a reply. The caller holds the auctions' lock.
func (s *Scheduler) profile(worker peer.ID, r auction.Reply) sdk.Profile {
	known, _ := s.Network.Peer(worker) // this host has no link to itself
	return sdk.Profile{
		Name: known.Trusted(), Labels: known.Labels, GPUModel: printable.Brief(r.GPUModel), Failures: s.auctions.failures[worker.String()],
		Link: sdk.Link{Worker: worker.String(), Uplink: max(r.Uplink, 0), Relayed: known.Relayed, RoundTrip: known.RTT},
	}
}

// auction gossips a request, and has the strategy choose among the offers.
func (e *Execution) auction(a *crew.Auction, crowded bool) {
	open, early := context.WithCancel(e.ctx)
	defer early()
	request, addrs := &a.Request, e.Network.Addrs()
	request.ID, request.Addrs, request.Warrant = rand.Text(), addrs[:min(len(addrs), maxAddrs)], e.Submitter.Warrant
	var shut func()
	request.Window, shut = e.auctions.open(request.ID, a.Book, crowded, early)
	text, _ := json.Marshal(request)
	err := e.Topic.Publish(e.ctx, text)
	if err == nil {
		wait.Sleep(open, request.Window)
	}
	shut()
	outcome := a.Book.Settle(func(need sdk.Need, offers []sdk.Offer) ([]string, error) {
		need.Settings = string(e.Spec.Strategy)
		return e.Plugins.Choose(e.ctx, e.Spec.Workers.Strategy, need, offers)
	})
	if err != nil {
		outcome.Why, request.Explain = "its request for workers was refused: "+err.Error(), true
	}
	e.Do(func() {
		if e.turns.with(func(q *queue.Queue) { outcome = q.Settled(outcome, request.Explain) }); len(outcome.Accept) > 0 {
			e.auctions.hurry()
		}
		if all := slices.Concat(outcome.Accept, outcome.Release); len(all) > 0 || e.State != Running {
			e.offers = nil
			for i, w := range all[:min(len(all), maxShown)] {
				e.offers = append(e.offers, Offer{w.Worker, e.nameOf(w.Worker), w.Role, w.Price, w.Resources, i < len(outcome.Accept)})
			}
		}
		e.Settled(a, outcome)
	})
}
