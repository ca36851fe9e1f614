package lease

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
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
// does not look at the table's own sums. As on a worker, a new lease's processes
// start once those that were displaced by then are gone.
func TestNoOrderOfEventsOverbooks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		capacity := sdk.Resources{CPU: 4, Memory: 8, GPU: 2, GPUMemory: 16}
		table := NewTable(capacity.CPU, capacity.Memory)
		table.Notice = 15 * time.Second
		table.SetDevices([]sdk.Device{{ID: "big", Memory: 16}, {ID: "small", Memory: 8}})
		now, offered := t0, []Lease{offer("none", "", 0)}
		running, stopping, awaited := map[ID]Lease{}, map[ID]bool{}, map[ID][]ID{}
		roles := rapid.SampledFrom([]sdk.Role{sdk.RoleTrainer, sdk.RoleAggregator})
		holders := rapid.SampledFrom([]Holder{alpha, {"alpha", 2}, {"beta", 1}})
		jobs := rapid.SampledFrom([]string{"x", "y", "z"})
		terms := rapid.Custom(func(t *rapid.T) Terms {
			return Terms{Role: roles.Draw(t, "role"), Resources: sdk.Resources{
				CPU: float64(rapid.IntRange(-1, 40).Draw(t, "cpu")) / 10, Memory: rapid.Int64Range(-1, 8).Draw(t, "memory"),
				GPU: rapid.IntRange(0, 2).Draw(t, "gpu"), GPUMemory: rapid.Int64Range(0, 16).Draw(t, "gpu memory"),
			}}
		})
		pick := func() Lease { return rapid.SampledFrom(offered).Draw(t, "lease") }
		stop := func(ids []ID) {
			for _, id := range ids {
				stopping[id] = true
			}
		}
		renew := func(l Lease, role sdk.Role) {
			l, err := table.Renew(l.ID, l.Holder, role, now)
			if err != nil {
				return
			} else if stopping[l.ID] {
				t.Fatalf("lease %s came back", l.ID)
			}
			table.Extend(l.ID, time.Duration(rapid.IntRange(0, 1).Draw(t, "patience"))*time.Minute, 0)
			stop(table.Displace())
			if _, old := running[l.ID]; !old {
				awaited[l.ID] = slices.DeleteFunc(slices.Collect(maps.Keys(running)), func(id ID) bool { return !table.Displaced(id) })
			}
			running[l.ID] = l
		}
		bid := func(t *rapid.T) (Lease, bool) {
			l := Lease{
				ID: ID(fmt.Sprint(len(offered))), Job: jobs.Draw(t, "job"), Holder: holders.Draw(t, "holder"),
				Terms: rapid.SliceOfN(terms, 1, 2).Draw(t, "terms"), Expires: now.Add(3 * time.Second),
			}
			for _, other := range table.Leases() {
				if other.State == Active && rapid.Bool().Draw(t, "evict") {
					l.Evicts = append(l.Evicts, Eviction{other.ID, "outbid"})
				}
			}
			before := table.Leases()
			if table.Offer(l) != nil {
				return l, false
			} else if !reflect.DeepEqual(before, table.Leases()[:len(before)]) {
				t.Fatal("a mere offer has changed another lease")
			}
			offered = append(offered, l)
			return l, true
		}
		t.Repeat(map[string]func(*rapid.T){
			"offer": func(t *rapid.T) { bid(t) },
			"win": func(t *rapid.T) {
				if l, ok := bid(t); ok {
					renew(l, l.Terms[0].Role)
				}
			},
			"renew":   func(t *rapid.T) { renew(pick(), roles.Draw(t, "role")) },
			"evict":   func(*rapid.T) { table.Evict(Eviction{pick().ID, "enough"}, now) },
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
					if slices.ContainsFunc(awaited[l.ID], func(id ID) bool { return running[id].ID != "" }) {
						continue
					}
					r := l.Terms[0].Resources
					booked = booked.Add(r)
					for _, d := range l.Devices {
						if devices[d.ID] || d.Memory < r.GPUMemory {
							t.Fatalf("device %s is booked twice, or too small", d.ID)
						}
						devices[d.ID] = true
					}
				}
				if !capacity.Covers(booked) || len(devices) != booked.GPU || table.overbooked() {
					t.Fatalf("booked %v and %d devices of %v, leaving %v", booked, len(devices), capacity, table.Free())
				}
			},
		})
	})
}

// The arbiter here would end any lease for any request, and the jobs never give up.
func TestBiddersCannotEvictEachOtherForEver(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table, sizes := NewTable(4, 0), rapid.SliceOfN(rapid.IntRange(1, 4), 2, 5).Draw(t, "cores")
		for round, changed := 0, true; changed; round++ {
			if changed = false; round > 100 {
				t.Fatal("the evictions go on")
			}
			for job, cores := range sizes {
				l := offer(ID(fmt.Sprint(round, "/", job)), fmt.Sprint(job), float64(cores))
				for _, other := range rapid.Permutation(table.Leases()).Draw(t, "order") {
					if !table.Room(l.Evicts).Covers(l.Held()) {
						l.Evicts = append(l.Evicts, Eviction{other.ID, "outbid"})
					}
				}
				if table.Offer(l) == nil {
					_, err := table.Renew(l.ID, alpha, sdk.RoleTrainer, t0)
					changed = changed || err == nil
				}
				for _, id := range table.Expire(t0) {
					table.Freed(id)
				}
			}
		}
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
