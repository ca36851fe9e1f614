package auction

import (
	"fmt"
	"math"
	"slices"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/sdk"
)

// A Need is one part of a request, with what the scheduler keeps to itself.
type Need struct {
	Part
	Min, Count int // how many more workers the job must have, and would like
	Have       int // how many it has
	MaxPrice   float64
	Advice     string            // what to do if an auxiliary role is not filled
	Only       []string          // if it is not nil, no other workers will do
	Require    map[string]string // labels

	// Standing holds the workers that the job would rather not have.
	Standing map[string]Standing
	Barred   map[string]string // workers that will not do for now, and why
	Suspects []string          // workers that will do only if no welcome one is busy
	Reserved []string          // for other jobs
	Own      []string          // where the job holds a lease in any role
}

// Standing is what a job has against a worker.
type Standing int

// The standings, best first.
const (
	Welcome    Standing = iota
	Doubted             // taken only when no welcome worker is left
	Distrusted          // taken only to reach the minimum
	Excluded
)

// NoLimit is the MaxPrice of a job that pays anything.
var NoLimit = math.Inf(1)

// A Win is an offer that the scheduler takes, or lets go.
type Win struct {
	Worker string
	Offer
}

// A Choice asks the job's strategy which offers to take.
type Choice func(sdk.Need, []sdk.Offer) ([]string, error)

// A Book is a scheduler's side of one auction.
type Book struct {
	job, file string
	needs     []Need
	workers   []string // in order of arrival
	replies   map[string]Reply
}

// NewBook opens the auction of the job with that name, from that job file.
func NewBook(job, file string, needs []Need) *Book {
	return &Book{job: job, file: file, needs: needs, replies: map[string]Reply{}}
}

// Add records a worker's reply. Only its first counts.
func (b *Book) Add(worker string, r Reply) {
	if _, again := b.replies[worker]; !again && len(r.Offers) <= len(b.needs) {
		b.workers = append(b.workers, worker)
		b.replies[worker] = r
	}
}

// Replies returns how many workers answered.
func (b *Book) Replies() int { return len(b.workers) }

// An Outcome is a settled auction.
type Outcome struct {
	Accept  []Win // at least every need's minimum, or nothing
	Release []Win // one for each other lease
	Why     string

	Prospects []Prospect // for each need, if there are no winners
	Declined  bool       // some host's plugin turned the job down

	suited []string // if there are no winners, some workers that could have been
}

// Settle picks the winners. If some need stays below its minimum there are
// none, and Why explains it.
func (b *Book) Settle(choose Choice) Outcome {
	order := slices.Clone(b.needs)
	wins, why := b.fill(order, false, choose)
	if why != "" && len(order) > 1 {
		// The first role may have taken the only workers that suit the second.
		slices.Reverse(order)
		if other, unmet := b.fill(order, true, choose); unmet == "" {
			wins, why = other, ""
		}
	}
	out := Outcome{Accept: wins, Why: why}
	if why != "" {
		out.suited = b.suited()
	}
	if len(wins) == 0 {
		b.foresee(&out)
	}
	taken := leasesOf(wins)
	for _, worker := range b.workers {
		for _, o := range b.replies[worker].Offers {
			if key := (heldLease{worker, o.Lease}); !taken[key] {
				taken[key] = true
				out.Release = append(out.Release, Win{worker, o})
			}
		}
	}
	return out
}

func (b *Book) suited() (workers []string) {
	for _, need := range b.needs {
		limit := len(workers) + min(need.Count, maxAgain)
		for _, worker := range b.workers {
			if _, objection := b.offer(need, worker, nil); objection == "" && len(workers) < limit {
				workers = append(workers, worker)
			}
		}
	}
	return workers
}

type heldLease struct {
	worker string
	id     lease.ID
}

func leasesOf(wins []Win) map[heldLease]bool {
	taken := map[heldLease]bool{}
	for _, w := range wins {
		taken[heldLease{w.Worker, w.Lease}] = true
	}
	return taken
}

// fill meets the needs in order. If it is sparing, the first takes a lease that
// would suit the second only to reach its own minimum.
func (b *Book) fill(needs []Need, sparing bool, choose Choice) (wins []Win, why string) {
	for i, need := range needs {
		taken, before := leasesOf(wins), len(wins)
		var err error
		if sparing && i == 0 {
			wins, err = b.take(need, wins, b.leasesFor(needs[1]), choose)
			need.Count = need.Min
		}
		if rest := need; err == nil {
			rest.Min, rest.Count = need.Min-(len(wins)-before), need.Count-(len(wins)-before)
			wins, err = b.take(rest, wins, leasesOf(wins), choose)
		}
		if err != nil {
			return nil, "its strategy failed: " + printable.Brief(err.Error())
		}
		if got := len(wins) - before; got < need.Min {
			return nil, b.explain(need, got, taken)
		}
	}
	return wins, ""
}

func (b *Book) leasesFor(need Need) map[heldLease]bool {
	leases := map[heldLease]bool{}
	for _, worker := range b.workers {
		if o, objection := b.offer(need, worker, nil); objection == "" {
			leases[heldLease{worker, o.Lease}] = true
		}
	}
	return leases
}

// take adds to wins, from the best standing down.
func (b *Book) take(need Need, wins []Win, taken map[heldLease]bool, choose Choice) ([]Win, error) {
	before := len(wins)
	for standing := Welcome; standing < Excluded; standing++ {
		want := need.Count
		if standing == Distrusted {
			want = need.Min
		}
		chosen, err := b.choose(need, want-(len(wins)-before), standing, wins, taken, choose)
		if err != nil {
			return nil, err
		}
		wins = append(wins, chosen...)
	}
	return wins, nil
}

func (b *Book) choose(need Need, want int, standing Standing, wins []Win, taken map[heldLease]bool, choose Choice) ([]Win, error) {
	if want <= 0 {
		return nil, nil
	}
	busy := map[string]bool{}
	for _, w := range wins {
		busy[w.Worker] = true
	}
	var offers []sdk.Offer
	candidates := map[string]Win{}
	for _, worker := range b.workers {
		o, objection := b.offer(need, worker, taken)
		if objection != "" || need.Standing[worker] != standing {
			continue
		}
		load := min(max(b.replies[worker].Load, 0), 1)
		if busy[worker] {
			load = (load + 1) / 2 // its reply does not know that it has just won another role
		}
		candidates[worker] = Win{worker, o}
		offers = append(offers, sdk.Offer{ID: worker, Worker: worker, Price: o.Price, Resources: o.Resources, Load: load, Profile: new(b.replies[worker].Sender)})
	}
	if len(offers) == 0 {
		return nil, nil
	}
	ids, err := choose(sdk.Need{Job: b.job, Role: need.Role, Count: want, Resources: need.Resources}, offers)
	if err != nil {
		return nil, err
	}
	var chosen []Win
	for _, id := range ids[:min(want, len(ids))] {
		win, ok := candidates[id]
		if !ok {
			return nil, fmt.Errorf("it chose %.40q, which is no open offer", id)
		}
		delete(candidates, id)
		chosen = append(chosen, win)
	}
	return chosen, nil
}

// offer returns a worker's acceptable offer for need, or what stands in the way.
func (b *Book) offer(need Need, worker string, taken map[heldLease]bool) (Offer, string) {
	reply := b.replies[worker]
	if label := lacking(reply.Sender.Labels, need.Require); label != "" {
		return Offer{}, "lacks the label " + label
	}
	for _, o := range reply.Offers {
		switch {
		case o.Role != need.Role:
			continue
		case need.Standing[worker] == Excluded || need.Only != nil && !slices.Contains(need.Only, worker):
			return o, "has had its turn in the job"
		case need.Private != "" && !reply.HeedsPrivate && !o.Role.Auxiliary():
			return o, "runs a hypha that has no private folders"
		case need.Barred[worker] != "":
			return o, need.Barred[worker]
		case slices.Contains(need.Suspects, worker) && b.awaitsUntried(need):
			return o, "has failed it, so it waits for another"
		case slices.Contains(need.Reserved, worker):
			return o, "is kept for a larger job that is before it in the queue"
		case !soundPrice(o.Price) || !o.Resources.Covers(need.Resources):
			return o, "made an unsound offer"
		case o.Price > need.MaxPrice:
			return o, fmt.Sprintf("asks %.2f, above max_price %.2f", o.Price, need.MaxPrice)
		case taken[heldLease{worker, o.Lease}]:
			return o, fmt.Sprintf("has room for a %s or an %s, but not both", b.needs[0].Role, b.needs[1].Role)
		}
		return o, ""
	}
	for _, r := range reply.Refusals {
		if r.Role == need.Role && r.Reason != "" {
			return Offer{}, printable.Brief(r.Reason)
		}
	}
	return Offer{}, "made no offer"
}

// lacking returns the first required label that is not among labels, or "".
func lacking(labels, required map[string]string) (first string) {
	for key, want := range required {
		if got, ok := labels[key]; (!ok || got != want) && (first == "" || key+"="+want < first) {
			first = key + "=" + want
		}
	}
	return first
}
