package lease

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/hypha-host/hypha/sdk"
)

var (
	t0    = time.Unix(0, 0)
	alpha = Holder{"alpha", 1}
)

func offer(id ID, job string, cpu float64) Lease {
	return Lease{
		ID: id, Job: job, Holder: alpha, Expires: t0.Add(time.Second),
		Terms: []Terms{{Role: sdk.RoleTrainer, Resources: sdk.Resources{CPU: cpu}}},
	}
}

func active(t *testing.T) *Table {
	table := NewTable(1, 0)
	if err := table.Offer(offer("a", "job", 1)); err != nil {
		t.Fatal(err)
	}
	if _, err := table.Renew("a", alpha, sdk.RoleTrainer, t0); err != nil {
		t.Fatal(err)
	}
	return table
}

// The model is what the holders were told and which processes still run. It
// does not look at the table's own sums.
func TestNoOrderOfEventsOverbooks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		capacity := sdk.Resources{CPU: 4, Memory: 8, GPU: 2, GPUMemory: 16}
		table := NewTable(capacity.CPU, capacity.Memory)
		table.SetDevices([]sdk.Device{{ID: "big", Memory: 16}, {ID: "small", Memory: 8}})
		now, offered := t0, []Lease{offer("none", "", 0)}
		running, stopping := map[ID]Lease{}, map[ID]bool{}
		roles := rapid.SampledFrom([]sdk.Role{sdk.RoleTrainer, sdk.RoleAggregator})
		holders := rapid.SampledFrom([]Holder{alpha, {"alpha", 2}, {"beta", 1}})
		jobs := rapid.SampledFrom([]string{"x", "y", "z"})
		terms := rapid.Custom(func(t *rapid.T) Terms {
			return Terms{Role: roles.Draw(t, "role"), Resources: sdk.Resources{
				CPU: float64(rapid.IntRange(-1, 30).Draw(t, "cpu")) / 10, Memory: rapid.Int64Range(-1, 5).Draw(t, "memory"),
				GPU: rapid.IntRange(0, 2).Draw(t, "gpu"), GPUMemory: rapid.Int64Range(0, 16).Draw(t, "gpu memory"),
			}}
		})
		pick := func() Lease { return rapid.SampledFrom(offered).Draw(t, "lease") }
		stop := func(ids []ID) {
			for _, id := range ids {
				stopping[id] = true
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"offer": func(t *rapid.T) {
				l := Lease{
					ID: ID(fmt.Sprint(len(offered))), Job: jobs.Draw(t, "job"), Holder: holders.Draw(t, "holder"),
					Terms: rapid.SliceOfN(terms, 1, 2).Draw(t, "terms"), Expires: now.Add(3 * time.Second),
				}
				if table.Offer(l) == nil {
					offered = append(offered, l)
				}
			},
			"renew": func(t *rapid.T) {
				l := pick()
				if l, err := table.Renew(l.ID, l.Holder, roles.Draw(t, "role"), now); err == nil {
					if stopping[l.ID] {
						t.Fatalf("lease %s came back", l.ID)
					}
					running[l.ID] = l
				}
			},
			"release": func(*rapid.T) { l := pick(); stop(table.Release(l.ID, l.Holder)) },
			"request": func(t *rapid.T) { stop(table.Supersede(holders.Draw(t, "holder"), jobs.Draw(t, "job"))) },
			"wait":    func(t *rapid.T) { now = now.Add(time.Duration(rapid.IntRange(0, 6).Draw(t, "s")) * time.Second) },
			"expire":  func(*rapid.T) { stop(table.Expire(now)) },
			"exit": func(*rapid.T) {
				if l := pick(); stopping[l.ID] {
					delete(running, l.ID)
					table.Freed(l.ID)
				}
			},
			"": func(t *rapid.T) {
				var booked sdk.Resources
				devices := map[string]bool{}
				for _, l := range running {
					r := l.Terms[0].Resources
					booked = booked.Add(r)
					for _, d := range l.Devices {
						if devices[d.ID] || d.Memory < r.GPUMemory {
							t.Fatalf("device %s is booked twice, or too small", d.ID)
						}
						devices[d.ID] = true
					}
				}
				if !capacity.Covers(booked) || len(devices) != booked.GPU {
					t.Fatalf("booked %v and %d devices of %v", booked, len(devices), capacity)
				}
			},
		})
	})
}

func TestLateRenewalDoesNotReviveLease(t *testing.T) {
	if _, err := active(t).Renew("a", alpha, sdk.RoleTrainer, t0.Add(Period)); !errors.Is(err, ErrUnknown) {
		t.Errorf("got %v", err)
	}
}

func TestResourcesStayHeldUntilProcessesAreGone(t *testing.T) {
	table := active(t)
	if stop := table.Expire(t0.Add(Period)); len(stop) != 1 {
		t.Fatalf("stopped %v", stop)
	}
	if err := table.Offer(offer("b", "other", 1)); !errors.Is(err, ErrFull) {
		t.Fatalf("while stopping: %v", err)
	}
	table.Freed("a")
	if err := table.Offer(offer("b", "other", 1)); err != nil {
		t.Fatal(err)
	}
}

func TestOnlyTheHolderRenewsOrReleases(t *testing.T) {
	table := active(t)
	for _, other := range []Holder{{"beta", 1}, {"alpha", 0}, {"alpha", 2}} {
		if _, err := table.Renew("a", other, sdk.RoleTrainer, t0); err == nil || table.Release("a", other) != nil {
			t.Errorf("%v reached the lease", other)
		}
	}
}

func TestARestartedSchedulerEndsItsOldLeases(t *testing.T) {
	if stop := active(t).Supersede(Holder{"alpha", 2}, "other"); len(stop) != 1 {
		t.Errorf("stopped %v", stop)
	}
}

func TestAJobGetsOneTrainerFromAWorker(t *testing.T) {
	if err := active(t).Offer(offer("b", "job", 0)); !errors.Is(err, ErrTwice) {
		t.Errorf("got %v", err)
	}
}

func TestOpenOffersAreBounded(t *testing.T) {
	table := NewTable(1, 0)
	for i := range MaxOffers + 1 {
		err := table.Offer(offer(ID(fmt.Sprint(i)), fmt.Sprint(i), 0))
		if errors.Is(err, ErrTooMany) != (i == MaxOffers) {
			t.Fatalf("offer %d: %v", i, err)
		}
	}
}

func TestOneLostRenewalCostsNothing(t *testing.T) {
	hold := NewHold(t0)
	now := hold.Due()
	now = now.Add(hold.Patience(now))
	hold.Failed(now)
	if hold.Lost(hold.Due()) {
		t.Fatal("no time for a second try")
	}
	hold.Renewed(hold.Due())
	if hold.Lost(t0.Add(Period)) || !hold.Lost(t0.Add(2*Period)) {
		t.Errorf("expires at %v", hold.expires)
	}
}
