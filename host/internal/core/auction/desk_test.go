package auction

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/sdk"
)

const gib = 1 << 30

var epoch = time.Unix(1e9, 0)

func part(role sdk.Role, cpu, bid float64) Part {
	return Part{Role: role, Executor: "mlp", Resources: sdk.Resources{CPU: cpu, Memory: gib}, Bid: bid}
}

func request(job string, parts ...Part) Request {
	return Request{ID: job, Job: job, Name: job, Scheduler: "of " + job, Parts: parts, Window: Window, Odds: 1, Explain: true}
}

type arbiter func([]sdk.Request) ([]sdk.Decision, error)

func stock(table *lease.Table, settings string) arbiter {
	return func(questions []sdk.Request) ([]sdk.Decision, error) {
		a := profit.Plugin().New()
		if err := a.(sdk.Configurer).Configure([]byte(settings)); err != nil {
			return nil, err
		}
		return a.(sdk.Arbiter).Rank(sdk.Worker{Total: table.Total(), Free: table.Free()}, questions)
	}
}

func answer(table *lease.Table, rank arbiter, requests ...Request) []Reply {
	desk := OpenDesk(table, requests, func(Request, Part) string { return "" })
	decisions, err := rank(desk.Questions)
	n := 0
	return desk.Answer(decisions, err, func() lease.ID {
		n++
		return lease.ID(fmt.Sprint(requests[0].ID, n))
	}, epoch)
}

func offered(replies []Reply) (jobs []string) {
	for _, r := range replies {
		if len(r.Offers) > 0 {
			jobs = append(jobs, r.Request)
		}
	}
	return jobs
}

func TestCompetingRequestsAreRankedByWhatTheyPayForWhatTheyTake(t *testing.T) {
	table := lease.NewTable(4, 64*gib)
	replies := answer(table, stock(table, "{}"),
		request("large", part(sdk.RoleTask, 4, 6)), request("poor", part(sdk.RoleTask, 2, 1)),
		request("rich", part(sdk.RoleTask, 2, 5)), request("fair", part(sdk.RoleTask, 2, 4)))
	if got := offered(replies); !slices.Equal(got, []string{"rich", "fair"}) || replies[0].Refusals[0].Reason != lease.ErrFull.Error() {
		t.Errorf("offers went to %v, and the first was told %v", got, replies[0].Refusals)
	}
}

func TestASmallAggregatorDoesNotMakeItsJobLookRich(t *testing.T) {
	table := lease.NewTable(2, 64*gib)
	replies := answer(table, stock(table, "{}"),
		request("poor", part(sdk.RoleTrainer, 2, 1), part(sdk.RoleAggregator, 0.1, 1)), request("rich", part(sdk.RoleTask, 2, 2)))
	if got := offered(replies); !slices.Equal(got, []string{"rich"}) {
		t.Errorf("offers went to %v", got)
	}
}

func TestAWorkerWithRoomForOneRoleOffersEither(t *testing.T) {
	for cpu, leases := range map[float64]int{1: 1, 1.25: 2} {
		table := lease.NewTable(cpu, 8*gib)
		r := request("job", part(sdk.RoleTrainer, 1, 0), part(sdk.RoleAggregator, 0.25, 0))
		reply := answer(table, stock(table, "{}"), r)[0]
		if len(reply.Offers) != 2 || len(reply.Leases()) != leases {
			t.Fatalf("%v cores offer %+v", cpu, reply)
		}
		_, second := table.Renew(reply.Offers[1].Lease, r.Holder(), reply.Offers[1].Role, epoch)
		_, first := table.Renew(reply.Offers[0].Lease, r.Holder(), reply.Offers[0].Role, epoch)
		if second != nil || (first == nil) != (leases == 2) {
			t.Errorf("%v cores: accepting both gives %v and %v", cpu, second, first)
		}
	}
}

func TestAnOfferOfTheWholeMachineLeavesRoomForTheJobsAggregator(t *testing.T) {
	table := lease.NewTable(8, 8*gib)
	reply := answer(table, stock(table, `{"offer":"whole"}`), request("job", part(sdk.RoleTrainer, 1, 0), part(sdk.RoleAggregator, 0.25, 0)))[0]
	if len(reply.Leases()) != 2 || reply.Offers[0].Resources.CPU != 7.75 {
		t.Errorf("it offers %+v", reply)
	}
}

func TestAnOfferThatNobodyAcceptsLapses(t *testing.T) {
	table := lease.NewTable(1, gib)
	answer(table, stock(table, "{}"), request("job", part(sdk.RoleTask, 1, 0)))
	if table.Expire(epoch.Add(Window + time.Second)); table.Free().CPU != 0 {
		t.Error("it lapsed before its acceptance could arrive")
	}
	if table.Expire(epoch.Add(lease.Period / 2)); table.Free().CPU != 1 {
		t.Error("it still holds the core")
	}
}

func TestRefusalsAreSentOnlyOnRequest(t *testing.T) {
	for want, resources := range map[string]sdk.Resources{
		"too few cores": {CPU: 3}, "too little memory": {Memory: 2 * gib}, "too few GPUs": {GPU: 2}, "GPUs smaller": {GPU: 1, GPUMemory: 2 * gib},
	} {
		table := lease.NewTable(2, gib)
		table.SetDevices([]sdk.Device{{ID: "0", Memory: gib}})
		asking, quiet := request("a", Part{Role: sdk.RoleTask, Resources: resources}), request("b", Part{Role: sdk.RoleTask, Resources: resources})
		quiet.Explain = false
		if replies := answer(table, stock(table, "{}"), asking, quiet); !strings.Contains(fmt.Sprint(replies[0].Refusals), want) || replies[1].Refusals != nil {
			t.Errorf("for %q it replies %+v", want, replies)
		}
	}
}

func TestAnArbiterThatLiesMakesNoOffer(t *testing.T) {
	for _, c := range []struct {
		says sdk.Decision
		err  error
		want string
	}{
		{says: sdk.Decision{Price: math.NaN()}, want: "named the price NaN"},
		{says: sdk.Decision{Price: math.Inf(1)}, want: "named the price +Inf"},
		{says: sdk.Decision{Price: -1}, want: "named the price -1"},
		{says: sdk.Decision{Resources: sdk.Resources{CPU: 0.5, Memory: gib}}, want: "less than was asked"},
		{says: sdk.Decision{Resources: sdk.Resources{CPU: math.NaN(), Memory: gib}}, want: "less than was asked"},
		{says: sdk.Decision{Resources: sdk.Resources{CPU: 3, Memory: gib}}, want: "more than the worker has"},
		{says: sdk.Decision{Request: "of something else"}, want: "ignored the request"},
		{says: sdk.Decision{Request: "?"}, err: errors.New("it timed out"), want: "failing arbiter: it timed out"},
	} {
		table := lease.NewTable(2, 8*gib)
		reply := answer(table, func(q []sdk.Request) ([]sdk.Decision, error) {
			c.says.Request = q[0].ID + c.says.Request
			return []sdk.Decision{c.says}, c.err
		}, request("job", part(sdk.RoleTask, 1, 0)))[0]
		if len(reply.Offers)+len(table.Leases()) > 0 || !strings.Contains(fmt.Sprint(reply.Refusals), c.want) {
			t.Errorf("after %+v it replies %+v", c.says, reply)
		}
	}
}

func TestNoAnswerOfAnArbiterOverbooks(t *testing.T) {
	resources := rapid.Custom(func(t *rapid.T) sdk.Resources {
		return sdk.Resources{
			CPU:    rapid.SampledFrom([]float64{0, 0.25, 1, 1, 2, 4, 5, -1, math.NaN(), math.Inf(1)}).Draw(t, "cpu"),
			Memory: rapid.SampledFrom([]int64{0, gib, gib, 3 * gib, -gib, math.MaxInt64}).Draw(t, "memory"),
			GPU:    rapid.SampledFrom([]int{0, 0, 0, 1, 2, -1}).Draw(t, "gpu"), GPUMemory: rapid.Int64Range(0, 2).Draw(t, "gpu memory"),
		}
	})
	sound := resources.Filter(func(r sdk.Resources) bool { return r.Covers(sdk.Resources{}) && r.Memory < 1<<60 })
	rapid.Check(t, func(t *rapid.T) {
		table := lease.NewTable(4, 4*gib)
		table.SetDevices([]sdk.Device{{ID: "0", Memory: 1}, {ID: "1", Memory: 2}})
		var cpu float64
		var memory int64
		var gpus int
		for gathering := range 3 {
			var requests []Request
			for i := range rapid.IntRange(1, 4).Draw(t, "requests") {
				parts := []Part{{Role: sdk.RoleTrainer, Resources: sound.Draw(t, "trainer")}, {Role: sdk.RoleAggregator, Resources: sound.Draw(t, "aggregator")}}
				requests = append(requests, request(fmt.Sprint(gathering, i), rapid.Permutation(parts).Draw(t, "parts")[:rapid.IntRange(1, 2).Draw(t, "n")]...))
			}
			replies := answer(table, func(questions []sdk.Request) (decisions []sdk.Decision, _ error) {
				for range 2 * len(questions) {
					more := rapid.OneOf(rapid.Just(sdk.Resources{}), resources).Draw(t, "offered")
					decisions = append(decisions, sdk.Decision{Request: rapid.SampledFrom(questions).Draw(t, "question").ID, Resources: more})
				}
				return decisions, nil
			}, requests...)

			// Every scheduler takes all that it can, and believes what it was offered.
			for i, reply := range replies {
				for _, o := range rapid.Permutation(reply.Offers).Draw(t, "accepted") {
					asked := requests[i].Parts[slices.IndexFunc(requests[i].Parts, func(p Part) bool { return p.Role == o.Role })]
					if !o.Resources.Covers(asked.Resources) {
						t.Fatalf("it offers %v for %v", o.Resources, asked.Resources)
					}
					if _, err := table.Renew(o.Lease, requests[i].Holder(), o.Role, epoch); err == nil {
						cpu, memory, gpus = cpu+o.Resources.CPU, memory+o.Resources.Memory, gpus+o.Resources.GPU
					}
				}
			}
		}
		if !(cpu <= 4 && memory <= 4*gib && gpus <= 2) {
			t.Fatalf("it has sold %v cores, %d bytes and %d GPUs", cpu, memory, gpus)
		}
	})
}
