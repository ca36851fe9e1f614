package plugin

import (
	"cmp"
	"context"
	"slices"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

const noSettings = "{}"

// Choose asks a strategy which offers to accept.
func (s *Set) Choose(ctx context.Context, strategy string, need sdk.Need, offers []sdk.Offer) ([]string, error) {
	p, err := s.acquire(Strategy, strategy)
	if err != nil {
		return nil, err
	}
	defer p.release()
	q := &wire.Choose{Job: need.Job, Role: string(need.Role), Count: int64(need.Count), Resources: wireResources(need.Resources), Settings: cmp.Or(need.Settings, noSettings)}
	for _, o := range offers {
		known := cmp.Or(o.Profile, &sdk.Profile{})
		q.Offers = append(q.Offers, &wire.Offer{
			Id: o.ID, Worker: o.Worker, Price: o.Price, Resources: wireResources(o.Resources), Load: o.Load,
			Name: known.Name, Labels: known.Labels, GpuModel: known.GPUModel, Link: wireLink(known.Link), Failures: int64(known.Failures),
		})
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
	q := &wire.Share{Samples: round.Samples, BatchSize: round.BatchSize, Settings: cmp.Or(round.Settings, noSettings)}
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
		Settings: cmp.Or(t.Settings, noSettings),
	}
	reply, err := s.askIfAble(ctx, strategy, "length", &wire.Call{Question: &wire.Call_Length{Length: q}})
	return reply.GetSamples(), err
}

// Spread asks a strategy where to aggregate. It returns only workers among
// links, each once, and none if the strategy has no say in that.
func (s *Set) Spread(ctx context.Context, strategy string, bytes int64, links []sdk.Link) (workers []string, err error) {
	q := &wire.Spread{Bytes: bytes}
	for _, l := range links {
		q.Links = append(q.Links, wireLink(l))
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
	if !p.able(ability) {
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
	return call(ctx, p, &wire.Call{Question: &wire.Call_Rank{Rank: wireRank(worker, requests)}}, func(r *wire.Reply) ([]sdk.Decision, error) {
		decisions, err := readDecisions(r, requests)
		for _, d := range decisions {
			if d.Refusal != "" {
				p.reject(describeRequest(requests[slices.IndexFunc(requests, func(r sdk.Request) bool { return r.ID == d.Request })]), d.Refusal)
			}
		}
		return decisions, err
	})
}

// Evict asks the arbiter in use which leases to end. It returns none if the
// arbiter has no say in that.
func (s *Set) Evict(ctx context.Context, worker sdk.Worker, waiting []sdk.Request) ([]sdk.Eviction, error) {
	p, err := s.acquire(Arbiter, "")
	if err != nil {
		return nil, err
	}
	defer p.release()
	if !p.able("evict") {
		return nil, nil
	}
	q := wireRank(worker, waiting)
	return call(ctx, p, &wire.Call{Question: &wire.Call_Evict{Evict: q}}, func(r *wire.Reply) ([]sdk.Eviction, error) { return readEvictions(r, q) })
}

func (p *plugin) able(ability string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Contains(p.abilities, ability)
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
