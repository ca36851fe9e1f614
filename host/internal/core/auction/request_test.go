package auction

import (
	"encoding/json"
	"fmt"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/lease"
)

func encode(change func(*Request)) []byte {
	r := request("job", part(trainer, 1, 0), part(aggregator, 0.25, 0))
	change(&r)
	text, _ := json.Marshal(r)
	return text
}

var malformed = map[string]func(*Request){
	"no id":           func(r *Request) { r.ID = "" },
	"no parts":        func(r *Request) { r.Parts = nil },
	"a role twice":    func(r *Request) { r.Parts[1].Role = trainer },
	"a negative bid":  func(r *Request) { r.Parts[0].Bid = -1 },
	"negative memory": func(r *Request) { r.Parts[1].Resources.Memory = -1 },
	"endless memory":  func(r *Request) { r.Parts[1].Resources.Memory = math.MaxInt64 },
	"a long window":   func(r *Request) { r.Window = time.Hour },
	"too many bytes":  func(r *Request) { r.Addrs = []string{strings.Repeat("a", maxRequestSize)} },
}

func TestAMalformedRequestIsRefused(t *testing.T) {
	for name, change := range malformed {
		if _, err := ParseRequest("sender", encode(change)); err == nil {
			t.Errorf("a request with %s was taken", name)
		}
	}
}

func FuzzParseRequest(f *testing.F) {
	f.Add(encode(func(*Request) {}))
	f.Add([]byte(`{"id":"a","job":"b","Scheduler":"other","parts":[{"role":"task","executor":"e","resources":{"gpu":1}}]}`))
	for _, change := range malformed {
		f.Add(encode(change))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		r, err := ParseRequest("sender", text)
		if err != nil {
			return
		}
		table := lease.NewTable(2, 4*gib)
		reply := answer(table, stock(table, "{}"), r)[0]
		if _, err := json.Marshal(reply); err != nil || r.Holder().Peer != "sender" {
			t.Errorf("%+v is answered with %+v (%v)", r, reply, err)
		}
		if free := table.Free(); !(free.CPU >= 0 && free.CPU <= 2 && free.Memory >= 0 && free.Memory <= 4*gib) {
			t.Errorf("it leaves %v free", free)
		}
		if table.Expire(epoch.Add(lease.Period)); len(table.Leases()) > 0 {
			t.Error("its offers outlast a lease")
		}
	})
}

func TestEachRequestInvitesItsOwnPartOfTheWorkers(t *testing.T) {
	a, b := Request{ID: "a", Odds: 0.1}, Request{ID: "b", Odds: 0.1}
	first, both := 0, 0
	for i := range 10_000 {
		if a.Invites(fmt.Sprint(i)) {
			if first++; b.Invites(fmt.Sprint(i)) {
				both++
			}
		}
	}
	if first < 900 || first > 1100 || both > 150 {
		t.Errorf("of 10,000 workers, one request invites %d, and two %d", first, both)
	}
}

func TestARetryInvitesThoseWhoSuitedAndStillFitsInARequest(t *testing.T) {
	needs := []Need{need(trainer, 5000, 5000), need(aggregator, 5000, 5000)}
	b := book(needs, refusal("is busy"))
	for i := range 2000 {
		b.Add(fmt.Sprint("w", i), offer(0, trainer, aggregator))
	}
	var pace Pace
	pace.Recall(b.Settle(cheap))
	r, err := ParseRequest("sender", encode(func(r *Request) {
		r.Odds, r.Again, r.Addrs = 0, pace.Again(), []string{strings.Repeat("a", 16*256)}
	}))
	if err != nil || !r.Invites("w0") || r.Invites("0") {
		t.Errorf("it invites one that suited: %t; one that did not: %t; %v", r.Invites("w0"), r.Invites("0"), err)
	}
}

func TestTheOddsFollowTheRepliesWhateverTheEstimate(t *testing.T) {
	for _, c := range []struct{ estimate, workers int }{{10, 5000}, {5000, 5000}, {50_000, 500}, {5000, 3}} {
		var pace Pace
		var replies int
		for range 15 {
			replies = int(math.Round(pace.Odds(c.estimate, 4) * float64(c.workers)))
			pace.Settled(replies, 4, false, 0)
		}
		if want := min(c.workers, 64); replies < want*3/4 || replies > want*5/4 {
			t.Errorf("%d workers, taken for %d, send %d replies", c.workers, c.estimate, replies)
		}
	}
}

func TestRetriesBackOffWithJitterAndAskForRefusals(t *testing.T) {
	var early, late Pace
	var last time.Duration
	for i := range 100 {
		if early.Explain() != (i > 0) {
			t.Fatalf("request %d asks for refusals: %t", i, early.Explain())
		}
		soon, later := early.Settled(0, 1, false, 0), late.Settled(0, 1, false, 1)
		if soon <= 0 || soon < last || later < 2*soon || later > 5*time.Second {
			t.Fatalf("retry %d waits from %v to %v", i, soon, later)
		}
		last = soon
	}
	if wait := early.Settled(1, 1, true, 0); wait != 0 || early.Explain() || last < Window {
		t.Errorf("it backs off to %v, and after a success waits %v", last, wait)
	}
}
