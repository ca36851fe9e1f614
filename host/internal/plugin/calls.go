package plugin

import (
	"context"
	"slices"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

// Choose asks a strategy which offers to accept.
func (s *Set) Choose(ctx context.Context, strategy string, need sdk.Need, offers []sdk.Offer) ([]string, error) {
	p, err := s.acquire(Strategy, strategy)
	if err != nil {
		return nil, err
	}
	defer p.release()
	q := &wire.Choose{Job: need.Job, Role: string(need.Role), Count: int64(need.Count), Resources: wireResources(need.Resources)}
	for _, o := range offers {
		q.Offers = append(q.Offers, &wire.Offer{Id: o.ID, Worker: o.Worker, Price: o.Price, Resources: wireResources(o.Resources), Load: o.Load})
	}
	return call(ctx, p, &wire.Call{Question: &wire.Call_Choose{Choose: q}}, func(r *wire.Reply) ([]string, error) {
		return readChosen(r, need, offers)
	})
}

// Share asks a strategy how many samples each trainer takes.
func (s *Set) Share(ctx context.Context, strategy string, round sdk.Round) ([]int64, error) {
	p, err := s.acquire(Strategy, strategy)
	if err != nil {
		return nil, err
	}
	defer p.release()
	q := &wire.Share{Samples: round.Samples, BatchSize: round.BatchSize}
	for _, t := range round.Trainers {
		q.Trainers = append(q.Trainers, &wire.Trainer{Id: t.ID, Rate: t.Rate, Done: t.Done, WaitNanos: int64(t.Wait), TransferNanos: int64(t.Transfer)})
	}
	return call(ctx, p, &wire.Call{Question: &wire.Call_Share{Share: q}}, func(r *wire.Reply) ([]int64, error) {
		return readShares(r, round)
	})
}

// Length asks a strategy how many samples a round should have. It returns 0 if
// the strategy has no say in that.
func (s *Set) Length(ctx context.Context, strategy string, t sdk.Timing) (int64, error) {
	q := &wire.Length{
		Samples: t.Samples, Left: t.Left, BatchSize: t.BatchSize, Trainers: int64(t.Trainers), Rate: t.Rate,
		ExchangeNanos: int64(t.Exchange), PauseNanos: int64(t.Pause), Fragments: int64(t.Fragments), Overlap: int64(t.Overlap),
	}
	reply, err := s.askIfAble(ctx, strategy, "length", &wire.Call{Question: &wire.Call_Length{Length: q}})
	return reply.GetSamples(), err
}

// Spread asks a strategy where to aggregate. It returns only workers among
// links, each once, and none if the strategy has no say in that.
func (s *Set) Spread(ctx context.Context, strategy string, bytes int64, links []sdk.Link) (workers []string, err error) {
	q := &wire.Spread{Bytes: bytes}
	for _, l := range links {
		q.Links = append(q.Links, &wire.Link{Worker: l.Worker, Uplink: l.Uplink, Relayed: l.Relayed})
	}
	reply, err := s.askIfAble(ctx, strategy, "spread", &wire.Call{Question: &wire.Call_Spread{Spread: q}})
	for _, l := range links {
		if slices.Contains(reply.GetChosen(), l.Worker) {
			workers = append(workers, l.Worker)
		}
	}
	return workers, err
}

func (s *Set) askIfAble(ctx context.Context, strategy, ability string, c *wire.Call) (*wire.Reply, error) {
	p, err := s.acquire(Strategy, strategy)
	if err != nil {
		return nil, err
	}
	defer p.release()
	p.mu.Lock()
	able := slices.Contains(p.abilities, ability)
	p.mu.Unlock()
	if !able {
		return nil, nil
	}
	return call(ctx, p, c, func(r *wire.Reply) (*wire.Reply, error) { return r, nil })
}

// Rank asks the arbiter in use about competing requests. It may leave some
// unanswered, and may offer more than is free.
func (s *Set) Rank(ctx context.Context, worker sdk.Worker, requests []sdk.Request) ([]sdk.Decision, error) {
	p, err := s.acquire(Arbiter, "")
	if err != nil {
		return nil, err
	}
	defer p.release()
	_, offset := worker.Now.Zone()
	q := &wire.Rank{
		Total: wireResources(worker.Total), Free: wireResources(worker.Free), Price: worker.Price,
		NowUnixMicros: worker.Now.UnixMicro(), UtcOffsetSeconds: int32(offset),
	}
	for _, r := range requests {
		q.Requests = append(q.Requests, wireRequest(r))
	}
	return call(ctx, p, &wire.Call{Question: &wire.Call_Rank{Rank: q}}, func(r *wire.Reply) ([]sdk.Decision, error) {
		return readDecisions(r, requests)
	})
}

// Executors returns what each executor could do when it was last asked.
func (s *Set) Executors() map[string]sdk.Capabilities {
	s.mu.RLock()
	defer s.mu.RUnlock()
	executors := map[string]sdk.Capabilities{}
	for _, p := range s.serving {
		p.mu.Lock()
		if p.capabilities != nil {
			executors[p.Name] = *p.capabilities
		}
		p.mu.Unlock()
	}
	return executors
}

func probe(ctx context.Context, p *plugin) (sdk.Capabilities, error) {
	return call(ctx, p, &wire.Call{Question: &wire.Call_Probe{Probe: &wire.Probe{}}}, readCapabilities)
}

// refresh asks an executor for its capabilities. One that does not answer
// loses its devices. It stays on offer, since tasks have their own processes.
func (s *Set) refresh(ctx context.Context, p *plugin) {
	now, err := probe(ctx, p)
	if ctx.Err() != nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	before := p.capabilities
	switch {
	case before == nil && err != nil:
		if p.calls == 1 {
			s.cfg.Logger.Warn("executor is not offered", "error", err)
		}
		return
	case err != nil:
		now.Commands = before.Commands
	}
	if before != nil && len(now.Devices) != len(before.Devices) {
		s.cfg.Logger.Warn("the number of devices changed", "executor", p.Name, "from", len(before.Devices), "to", len(now.Devices))
	}
	p.capabilities = &now
}

func wireResources(r sdk.Resources) *wire.Resources {
	return &wire.Resources{Cpu: r.CPU, Memory: r.Memory, Gpu: int64(r.GPU), GpuMemory: r.GPUMemory}
}

func wireRequest(r sdk.Request) *wire.Request {
	return &wire.Request{Id: r.ID, Scheduler: r.Scheduler, Job: r.Job, Role: string(r.Role), Executor: r.Executor, Resources: wireResources(r.Resources), Bid: r.Bid}
}
