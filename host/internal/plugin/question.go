package plugin

import (
	"cmp"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

// The functions in this file put the SDK's values into a call.

func wireRank(w sdk.Worker, requests []sdk.Request) *wire.Rank {
	_, offset := w.Now.Zone()
	q := &wire.Rank{
		Total: wireResources(w.Total), Free: wireResources(w.Free), Price: w.Price,
		NowUnixMicros: w.Now.UnixMicro(), UtcOffsetSeconds: int32(offset), OwnLoad: w.OwnLoad, QuietNanos: int64(w.Quiet),
	}
	lent := cmp.Or(w.Lent, &sdk.Lent{})
	for _, l := range lent.Leases {
		q.Leases = append(q.Leases, &wire.Lease{
			Id: l.ID, Scheduler: l.Scheduler, SchedulerName: l.SchedulerName, Job: l.Job, Role: string(l.Role),
			Resources: wireResources(l.Resources), Price: l.Price, StartedUnixMicros: l.Started.UnixMicro(), Draining: l.Draining,
		})
	}
	for scheduler, use := range lent.Use {
		q.Use = append(q.Use, &wire.Use{Scheduler: scheduler, Today: use.Today, Week: use.Week})
	}
	for _, r := range requests {
		q.Requests = append(q.Requests, wireRequest(r))
	}
	return q
}

func wireResources(r sdk.Resources) *wire.Resources {
	return &wire.Resources{Cpu: r.CPU, Memory: r.Memory, Gpu: int64(r.GPU), GpuMemory: r.GPUMemory}
}

func wireRequest(r sdk.Request) *wire.Request {
	return &wire.Request{
		Id: r.ID, Scheduler: r.Scheduler, SchedulerName: r.SchedulerName, Job: r.Job,
		Role: string(r.Role), Executor: r.Executor, Resources: wireResources(r.Resources), Bid: r.Bid,
	}
}

func wireLink(l sdk.Link) *wire.Link {
	return &wire.Link{Worker: l.Worker, Uplink: l.Uplink, Relayed: l.Relayed, RoundTripNanos: int64(l.RoundTrip)}
}
