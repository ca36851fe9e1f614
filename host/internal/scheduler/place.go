package scheduler

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	random "math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/lease"
	"github.com/hypha-host/hypha/host/internal/wait"
	"github.com/hypha-host/hypha/sdk"
)

const (
	maxReplies = 50_000
	maxShown   = 64 // offers in a job's Detail
)

// auctions are the scheduler's recent requests.
type auctions struct {
	mu     sync.Mutex
	recent map[string]*sale
	// lag is how long the slowest reply of late took. It stretches the window,
	// so that distant workers get their chance.
	lag time.Duration
}

type sale struct {
	opened time.Time
	book   *auction.Book // nil once the window has closed
}

func (a *auctions) open(id string, book *auction.Book) (window time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.recent == nil {
		a.recent = map[string]*sale{}
	}
	maps.DeleteFunc(a.recent, func(_ string, s *sale) bool { return time.Since(s.opened) > 2*auction.MaxWindow })
	a.recent[id] = &sale{time.Now(), book}
	window = min(max(auction.Window, a.lag*3/2), auction.MaxWindow)
	a.lag = a.lag * 3 / 4
	return window
}

func (a *auctions) close(id string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if s := a.recent[id]; s != nil {
		s.book = nil
	}
}

// reply books a worker's offers, or releases them if they come too late.
func (s *Scheduler) reply(_ context.Context, from peer.ID, r auction.Reply) (control.None, error) {
	a := &s.auctions
	a.mu.Lock()
	defer a.mu.Unlock()
	sale := a.recent[r.Request]
	if sale != nil && (sale.book == nil || time.Since(sale.opened) > auction.Window) {
		a.lag = max(a.lag, time.Since(sale.opened))
	}
	if sale != nil && sale.book != nil && sale.book.Replies() < maxReplies {
		sale.book.Add(from.String(), r)
		return control.None{}, nil
	}
	for _, id := range r.Leases() {
		control.Release.Notify(s.Calls, from, control.Ref{Lease: id, Incarnation: r.Incarnation})
	}
	return control.None{}, nil
}

// place holds an auction whenever the job has fewer workers than it would like.
func (e *execution) place() {
	var pace auction.Pace
	for e.ctx.Err() == nil {
		var needs []auction.Need
		e.locked(func() {
			select {
			case <-e.vacancy:
			default:
			}
			needs = e.needs()
			e.reassess()
		})
		var retry <-chan time.Time
		if len(needs) > 0 {
			retry = time.After(e.auction(needs, &pace))
		}
		select {
		case <-retry:
		case <-e.vacancy:
		case <-e.ctx.Done():
		}
	}
}

// auction returns how long to wait before the next.
func (e *execution) auction(needs []auction.Need, pace *auction.Pace) time.Duration {
	s, wanted := e.s, 0
	addrs := s.Network.Addrs()
	request := auction.Request{
		ID: rand.Text(), Job: e.ID, Name: e.Spec.Name, Incarnation: s.incarnation,
		Addrs: addrs[:min(len(addrs), 16)], Explain: pace.Explain(), Again: pace.Again(),
	}
	for _, need := range needs {
		request.Parts, wanted = append(request.Parts, need.Part), wanted+need.Count
	}
	request.Odds = pace.Odds(s.Catalog.DHT.EstimateSize(), wanted)
	book := auction.NewBook(e.Spec.Name, e.Spec.File, needs)
	request.Window = s.auctions.open(request.ID, book)
	text, _ := json.Marshal(request)
	err := s.Topic.Publish(e.ctx, text)
	if err == nil {
		wait.Sleep(e.ctx, request.Window)
	}
	s.auctions.close(request.ID)

	outcome := book.Settle(func(need sdk.Need, offers []sdk.Offer) ([]string, error) {
		return s.Plugins.Choose(e.ctx, e.Spec.Workers.Strategy, need, offers)
	})
	pace.Recall(outcome)
	hired := e.accept(outcome, needs)
	e.locked(func() {
		e.showOffers(outcome)
		switch {
		case e.State != Placing || e.noData != "":
		case err != nil:
			e.wait("its request for workers was refused: " + err.Error())
		case outcome.Why != "" && request.Explain: // the first has heard no refusals
			e.wait(outcome.Why)
		}
	})
	return pace.Settled(book.Replies(), wanted, hired == wanted, random.Float64())
}

// accept takes the winning offers and returns how many it got. If too many of
// them have lapsed meanwhile, it takes none.
func (e *execution) accept(outcome auction.Outcome, needs []auction.Need) int {
	release := func(w auction.Win) {
		control.Release.Notify(e.s.Calls, control.PeerIDs([]string{w.Worker})[0], e.ref(w.Lease))
	}
	for _, w := range outcome.Release {
		release(w)
	}
	sent := time.Now()
	ctx, cancel := context.WithTimeout(e.ctx, lease.Period/3)
	defer cancel()
	held := make([]bool, len(outcome.Accept))
	workers := make([]peer.ID, len(outcome.Accept))
	var calls sync.WaitGroup
	for i, w := range outcome.Accept {
		workers[i], _ = peer.Decode(w.Worker) // it was a peer.ID
		calls.Go(func() {
			status, err := control.Renew.Call(ctx, e.s.Calls, workers[i], control.Renewal{Ref: e.ref(w.Lease), Role: w.Role})
			held[i] = err == nil && !status.Unknown && !status.Gone
		})
	}
	calls.Wait()
	got := map[sdk.Role]int{}
	for i, w := range outcome.Accept {
		if held[i] {
			got[w.Role]++
		}
	}
	enough := !slices.ContainsFunc(needs, func(n auction.Need) bool { return got[n.Role] < n.Min })

	e.mu.Lock()
	defer e.mu.Unlock()
	hired := 0
	for i, w := range outcome.Accept {
		if enough && held[i] && e.ctx.Err() == nil {
			e.hire(workers[i], w.Offer, sent)
			hired++
		} else {
			release(w)
		}
	}
	e.reassess()
	return hired
}

func (e *execution) showOffers(outcome auction.Outcome) {
	all := slices.Concat(outcome.Accept, outcome.Release)
	if len(all) == 0 && e.State == Running {
		return
	}
	e.offers = nil
	for i, w := range all[:min(len(all), maxShown)] {
		e.offers = append(e.offers, Offer{w.Worker, w.Role, w.Price, w.Resources, i < len(outcome.Accept)})
	}
}
