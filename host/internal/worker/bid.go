package worker

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/sdk"
)

const maxGathered = 256

// Consider queues a gossiped request. If the queue is full the request is
// dropped, and its scheduler asks again.
func (w *Worker) Consider(r auction.Request) {
	if r.Invites(w.Network.ID().String()) {
		select {
		case w.requests <- r:
		default:
		}
	}
}

// bid gathers competing requests for a moment, and then answers them together.
func (w *Worker) bid() {
	for {
		var gathered []auction.Request
		var closing <-chan time.Time
	gather:
		for len(gathered) < maxGathered {
			select {
			case r := <-w.requests:
				if gathered = append(gathered, r); closing == nil {
					closing = time.After(auction.Gather)
				}
			case <-closing:
				break gather
			case <-w.ctx.Done():
				return
			}
		}
		for i, reply := range w.answer(gathered) {
			if to, err := peer.Decode(gathered[i].Scheduler); err == nil && len(reply.Offers)+len(reply.Refusals) > 0 {
				w.Network.Remember(to, gathered[i].Addrs)
				control.Reply.Notify(w.Calls, to, reply)
			}
		}
	}
}

func (w *Worker) answer(requests []auction.Request) []auction.Reply {
	executors := w.Plugins.Executors()
	w.mu.Lock()
	w.table.SetDevices(w.devices(executors))
	for _, r := range requests {
		w.stop(w.table.Supersede(r.Holder(), r.Job), "its scheduler has restarted")
		if len(w.slots) > 0 || w.pause.Paused {
			w.askers[r.Scheduler] = time.Now()
		}
	}
	desk := auction.OpenDesk(w.table, requests, func(r auction.Request, p auction.Part) string {
		return cmp.Or(w.closed(), w.Grants.refusal(p, executors), w.diskRefusal(p), w.Plugins.Demands(w.Grants.plugin(p.Executor)).Lack, w.privateRefusal(r, p))
	})
	var machine sdk.Worker
	if len(desk.Questions)+len(desk.Waiting) > 0 {
		machine = w.facts()
	}
	w.mu.Unlock()

	if len(desk.Waiting) > 0 {
		evictions := w.evict(machine, desk.Waiting)
		w.mu.Lock()
		desk.MakeRoom(evictions)
		w.mu.Unlock()
	}

	var decisions []sdk.Decision
	var err error
	if len(desk.Questions) > 0 {
		// Renewals go on meanwhile: the arbiter may take its whole deadline.
		decisions, err = w.Plugins.Rank(w.ctx, machine, desk.Questions)
		if err != nil && w.ctx.Err() == nil && err.Error() != w.rankErr {
			w.Logger.Warn("making no offers", "error", err)
		}
		w.rankErr = fmt.Sprint(err)
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	defer w.rearm.Ring()
	for i := range decisions {
		decisions[i].Refusal = cmp.Or(w.closed(), decisions[i].Refusal) // it may have been paused meanwhile
	}
	return desk.Answer(decisions, err, func() lease.ID { return lease.ID(strings.ToLower(rand.Text()[:10])) }, time.Now())
}

// devices returns this worker's share of the devices that are lent.
func (w *Worker) devices(executors map[string]sdk.Capabilities) (mine []sdk.Device) {
	for i, d := range w.Grants.Lent(executors) {
		if i%max(w.Shares, 1) == w.Share {
			mine = append(mine, d)
		}
	}
	return mine
}
