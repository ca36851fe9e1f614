package sdktest

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

func arbiterChecks(a sdk.Arbiter) []check {
	total := sdk.Resources{CPU: 8, Memory: 32 << 30, GPU: 2, GPUMemory: 16 << 30}
	midnight := time.Date(2030, time.March, 1, 0, 0, 0, 0, time.FixedZone("", 3600))
	rank := func(free sdk.Resources, price float64, requests int) func() error {
		return func() error {
			return checkRank(a, sdk.Worker{Total: total, Free: free, Price: price, Now: midnight}, requests)
		}
	}
	checks := []check{
		{"answers no requests with no decisions", rank(total, 1, 0)},
		{"answers each request once", rank(total, 1, 12)},
		{"prices on a worker that asks nothing", rank(total, 0, 12)},
		{"offers no more than is free", rank(small.Add(small), 1, 12)},
		{"answers on a full worker", rank(sdk.Resources{}, 1, 12)},
		{"answers a thousand requests", rank(total, 1, 1000)},
		{"answers at every hour", func() error {
			for hour := range time.Duration(24) {
				if err := checkRank(a, sdk.Worker{Total: total, Free: total, Price: 1, Now: midnight.Add(hour * time.Hour)}, 4); err != nil {
					return fmt.Errorf("at %d:00: %w", hour, err)
				}
			}
			return nil
		}},
	}
	if e, ok := a.(sdk.Evictor); ok {
		checks = append(checks, check{"ends only leases that run, each with a reason", func() error {
			return checkEvict(e, sdk.Worker{Total: total, Price: 1, Now: midnight})
		}})
	}
	return checks
}

func checkRank(a sdk.Arbiter, w sdk.Worker, n int) error {
	roles := []sdk.Role{sdk.RoleTrainer, sdk.RoleAggregator, sdk.RoleTask, sdk.RoleReplica}
	requests, open := make([]sdk.Request, n), map[string]sdk.Resources{}
	for i := range requests {
		r := sdk.Request{ID: fmt.Sprint("request-", i), Scheduler: "scheduler", Job: "job", Role: roles[i%4], Executor: "process", Resources: small, Bid: float64(i % 3)}
		r.Resources.CPU, r.Resources.GPU = 0.5+float64(i%5), i%6/5
		requests[i], open[r.ID] = r, r.Resources
	}
	w.Lent = &sdk.Lent{}
	decisions, err := a.Rank(w, requests)
	if err != nil {
		return err
	}
	for _, d := range decisions {
		asked, ok := open[d.Request]
		delete(open, d.Request)
		switch {
		case !ok:
			return fmt.Errorf("it answered %q, which was not asked or is answered twice", d.Request)
		case d.Refusal != "":
		case d.Price < 0 || math.IsNaN(d.Price) || math.IsInf(d.Price, 0):
			return fmt.Errorf("its price for %s is %v", d.Request, d.Price)
		case d.Resources == sdk.Resources{} || d.Resources == asked:
		case !d.Resources.Covers(asked):
			return fmt.Errorf("it offers %v where %v was asked", d.Resources, asked)
		case !w.Free.Covers(d.Resources):
			return fmt.Errorf("it offers %v where %v is free", d.Resources, w.Free)
		}
	}
	if len(open) > 0 {
		return fmt.Errorf("it left %d of %d requests unanswered; a refusal tells the job's owner why", len(open), n)
	}
	return nil
}

func checkEvict(e sdk.Evictor, w sdk.Worker) error {
	w.Lent = &sdk.Lent{
		Leases: []sdk.Lease{{ID: "lease", Scheduler: "first", Job: "job", Role: sdk.RoleTask, Resources: w.Total, Price: 1, Started: w.Now.Add(-time.Hour)}},
		Use:    map[string]sdk.Use{"first": {Week: 8}},
	}
	rich := sdk.Request{ID: "request", Scheduler: "second", Job: "other", Role: sdk.RoleTask, Executor: "process", Resources: small, Bid: 100}
	for _, waiting := range [][]sdk.Request{nil, {rich}} {
		evictions, err := e.Evict(w, waiting)
		if err != nil {
			return err
		}
		for _, v := range evictions {
			switch {
			case v.Lease != "lease":
				return fmt.Errorf("it ended %q, which is no lease", v.Lease)
			case v.Request != "" && (waiting == nil || v.Request != rich.ID):
				return fmt.Errorf("it made room for %q, which is not waiting", v.Request)
			case v.Reason == "":
				return errors.New("it ended a lease without a reason")
			}
		}
	}
	return nil
}
