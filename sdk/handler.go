package sdk

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"
	"unsafe"

	"github.com/hypha-host/hypha/sdk/wire"
)

// Handler makes an instance of p, and returns what answers a host's calls to
// it. A plugin needs only [Serve]; this is for hosts and other carriers.
func (p Plugin) Handler() wire.Handler {
	var mu sync.Mutex
	impl := p.New()
	return func(call *wire.Call) (reply *wire.Reply) {
		mu.Lock()
		defer mu.Unlock()
		defer func() {
			if r := recover(); r != nil {
				fmt.Fprintf(os.Stderr, "panic: %v\n%s", r, debug.Stack())
				reply = &wire.Reply{Error: fmt.Sprintf("panic: %v", r)}
			}
		}()
		if call.GetDescribe() != nil {
			return &wire.Reply{Description: &wire.Description{Kinds: kinds(impl), Manifest: p.Manifest, Abilities: abilities(impl)}}
		}
		reply, err := answer(impl, call)
		if err != nil {
			return &wire.Reply{Error: text(err)}
		}
		return reply
	}
}

func kinds(impl any) (kinds []string) {
	if _, ok := impl.(Strategy); ok {
		kinds = append(kinds, "strategy")
	}
	if _, ok := impl.(Arbiter); ok {
		kinds = append(kinds, "arbiter")
	}
	if _, ok := impl.(Validator); ok {
		kinds = append(kinds, "validator")
	}
	if _, ok := impl.(Executor); ok {
		kinds = append(kinds, "executor")
	}
	return kinds
}

func abilities(impl any) (names []string) {
	if _, ok := impl.(Pacer); ok {
		names = append(names, "length")
	}
	if _, ok := impl.(Spreader); ok {
		names = append(names, "spread")
	}
	if _, ok := impl.(Evictor); ok {
		names = append(names, "evict")
	}
	return names
}

func answer(impl any, call *wire.Call) (*wire.Reply, error) {
	switch q := call.Question.(type) {
	case *wire.Call_Configure:
		return &wire.Reply{}, configure(impl, q.Configure.GetSettings())
	case *wire.Call_Validate:
		if v, ok := impl.(Validator); ok {
			return validate(v, q.Validate), nil
		}
	case *wire.Call_Rank:
		if a, ok := impl.(Arbiter); ok {
			return rank(a, q.Rank)
		}
	case *wire.Call_Evict:
		if e, ok := impl.(Evictor); ok {
			return evict(e, q.Evict)
		}
	case *wire.Call_Choose:
		if s, ok := impl.(Strategy); ok {
			return choose(s, q.Choose)
		}
	case *wire.Call_Share:
		if s, ok := impl.(Strategy); ok {
			return share(s, q.Share)
		}
	case *wire.Call_Length:
		if p, ok := impl.(Pacer); ok {
			return length(p, q.Length)
		}
	case *wire.Call_Spread:
		if s, ok := impl.(Spreader); ok {
			return spread(s, q.Spread)
		}
	case *wire.Call_Probe:
		if e, ok := impl.(Executor); ok {
			return probe(e)
		}
	}
	return nil, errors.New("the plugin does not implement this call")
}

func configure(impl any, settings []byte) error {
	c, ok := impl.(Configurer)
	if !ok {
		return nil
	}
	if len(settings) == 0 {
		settings = []byte("{}")
	}
	return c.Configure(settings)
}

func validate(v Validator, q *wire.Validate) *wire.Reply {
	verdicts := make([]*wire.Verdict, len(q.Records))
	for i, r := range q.Records {
		record := Record{Subject: Subject(r.Subject), Sender: r.Sender, Owner: r.Owner, Read: r.Read, Subkey: slices.Clip(r.Subkey), Value: slices.Clip(r.Value)}
		record.Key = unsafe.String(unsafe.SliceData(r.Key), len(r.Key)) // nothing else can reach those bytes
		if r.ExpiresUnixMicros != 0 {
			record.Expires = time.UnixMicro(r.ExpiresUnixMicros)
		}
		if r.Request != nil {
			record.Request = request(r.Request)
		}
		if u := r.Update; u != nil {
			record.Update = Update{Job: u.Job, Round: int(u.Round), Samples: u.Samples, Norm: u.Norm}
		}
		verdicts[i] = accepted
		if err := v.Validate(record); err != nil {
			verdicts[i] = &wire.Verdict{Reason: text(err)}
		}
	}
	return &wire.Reply{Verdicts: verdicts}
}

func market(q *wire.Rank) (Worker, []Request) {
	zone := time.FixedZone("", int(q.UtcOffsetSeconds))
	w := Worker{
		Total: resources(q.Total), Free: resources(q.Free), Price: q.Price, Now: time.UnixMicro(q.NowUnixMicros).In(zone),
		Lent: &Lent{Use: map[string]Use{}}, OwnLoad: q.OwnLoad, Quiet: time.Duration(q.QuietNanos),
	}
	for _, l := range q.Leases {
		w.Lent.Leases = append(w.Lent.Leases, Lease{
			ID: l.Id, Scheduler: l.Scheduler, SchedulerName: l.SchedulerName, Job: l.Job, Role: Role(l.Role),
			Resources: resources(l.Resources), Price: l.Price, Started: time.UnixMicro(l.StartedUnixMicros).In(zone), Draining: l.Draining,
		})
	}
	for _, u := range q.Use {
		w.Lent.Use[u.Scheduler] = Use{Today: u.Today, Week: u.Week}
	}
	requests := make([]Request, len(q.Requests))
	for i, r := range q.Requests {
		requests[i] = request(r)
	}
	return w, requests
}

func evict(e Evictor, q *wire.Rank) (*wire.Reply, error) {
	evictions, err := e.Evict(market(q))
	reply := new(wire.Reply)
	for _, v := range evictions {
		reply.Evictions = append(reply.Evictions, &wire.Eviction{Lease: v.Lease, Reason: strings.ToValidUTF8(v.Reason, "?"), Request: v.Request})
	}
	return reply, err
}

func rank(a Arbiter, q *wire.Rank) (*wire.Reply, error) {
	decisions, err := a.Rank(market(q))
	reply := new(wire.Reply)
	for _, d := range decisions {
		r := d.Resources
		reply.Decisions = append(reply.Decisions, &wire.Decision{
			Request: d.Request, Price: d.Price, Refusal: strings.ToValidUTF8(d.Refusal, "?"),
			Resources: &wire.Resources{Cpu: r.CPU, Memory: r.Memory, Gpu: int64(r.GPU), GpuMemory: r.GPUMemory},
		})
	}
	return reply, err
}

func choose(s Strategy, q *wire.Choose) (*wire.Reply, error) {
	offers := make([]Offer, len(q.Offers))
	for i, o := range q.Offers {
		offers[i] = Offer{ID: o.Id, Worker: o.Worker, Price: o.Price, Resources: resources(o.Resources), Load: o.Load}
		offers[i].Profile = &Profile{Name: o.Name, Labels: o.Labels, GPUModel: o.GpuModel, Link: link(o.Link), Failures: int(o.Failures)}
	}
	chosen, err := s.Choose(Need{Job: q.Job, Role: Role(q.Role), Count: int(q.Count), Resources: resources(q.Resources), Settings: q.Settings}, offers)
	return &wire.Reply{Chosen: chosen}, err
}

func share(s Strategy, q *wire.Share) (*wire.Reply, error) {
	trainers := make([]Trainer, len(q.Trainers))
	for i, t := range q.Trainers {
		trainers[i] = Trainer{ID: t.Id, Rate: t.Rate, Done: t.Done, Wait: time.Duration(t.WaitNanos), Transfer: time.Duration(t.TransferNanos)}
	}
	shares, err := s.Share(Round{Samples: q.Samples, BatchSize: q.BatchSize, Trainers: trainers, Settings: q.Settings})
	return &wire.Reply{Shares: shares}, err
}

func length(p Pacer, q *wire.Length) (*wire.Reply, error) {
	samples, err := p.Length(Timing{
		Samples: q.Samples, Left: q.Left, BatchSize: q.BatchSize, Trainers: int(q.Trainers), Rate: q.Rate,
		Exchange: time.Duration(q.ExchangeNanos), Pause: time.Duration(q.PauseNanos), Fragments: int(q.Fragments), Overlap: int(q.Overlap),
		Settings: q.Settings,
	})
	return &wire.Reply{Samples: samples}, err
}

func spread(s Spreader, q *wire.Spread) (*wire.Reply, error) {
	links := make([]Link, len(q.Links))
	for i, l := range q.Links {
		links[i] = link(l)
	}
	chosen, err := s.Spread(q.Bytes, links)
	return &wire.Reply{Chosen: chosen}, err
}

func probe(e Executor) (*wire.Reply, error) {
	c, err := e.Capabilities()
	out := &wire.Capabilities{Commands: c.Commands}
	for _, d := range c.Devices {
		out.Devices = append(out.Devices, &wire.Device{Id: d.ID, Vendor: d.Vendor, Name: d.Name, Memory: d.Memory})
	}
	return &wire.Reply{Capabilities: out}, err
}

func request(r *wire.Request) Request {
	return Request{
		ID: r.Id, Scheduler: r.Scheduler, SchedulerName: r.SchedulerName, Job: r.Job,
		Role: Role(r.Role), Executor: r.Executor, Resources: resources(r.Resources), Bid: r.Bid,
	}
}

func link(l *wire.Link) Link {
	return Link{Worker: l.GetWorker(), Uplink: l.GetUplink(), Relayed: l.GetRelayed(), RoundTrip: time.Duration(l.GetRoundTripNanos())}
}

func resources(r *wire.Resources) Resources {
	return Resources{CPU: r.GetCpu(), Memory: r.GetMemory(), GPU: int(r.GetGpu()), GPUMemory: r.GetGpuMemory()}
}

// text is never empty, which in a reply would mean success, and is short enough
// that a batch of rejections fits in one.
func text(err error) string {
	if s := err.Error(); s != "" {
		return strings.ToValidUTF8(s[:min(len(s), 1000)], "?")
	}
	return "no reason given"
}
