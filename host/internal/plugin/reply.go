package plugin

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

// The readers in this file turn a plugin's bytes into an answer to the
// question that was asked, or into an error.

// A refusal is an error that the plugin itself gave.
type refusal string

func (r refusal) Error() string { return string(r) }

func decodeReply(data []byte) (*wire.Reply, error) {
	if len(data) > wire.MaxReply {
		return nil, fmt.Errorf("its reply is %d bytes; the limit is %d", len(data), wire.MaxReply)
	}
	reply := new(wire.Reply)
	if err := reply.UnmarshalVT(data); err != nil {
		return nil, fmt.Errorf("its reply is not a Reply message: %w", err)
	}
	if reply.Error != "" {
		return nil, refusal(printable.Brief(reply.Error))
	}
	return reply, nil
}

func readChosen(reply *wire.Reply, need sdk.Need, offers []sdk.Offer) ([]string, error) {
	if len(reply.Chosen) > need.Count {
		return nil, fmt.Errorf("it chose %d offers where %d are needed", len(reply.Chosen), need.Count)
	}
	open := make(map[string]bool, len(offers))
	for _, o := range offers {
		open[o.ID] = true
	}
	for _, id := range reply.Chosen {
		if !open[id] {
			return nil, fmt.Errorf("it chose the offer %.80q, which was not made or is chosen twice", id)
		}
		delete(open, id)
	}
	return reply.Chosen, nil
}

func readShares(reply *wire.Reply, round sdk.Round) ([]int64, error) {
	if len(reply.Shares) != len(round.Trainers) {
		return nil, fmt.Errorf("it gave %d shares for %d trainers", len(reply.Shares), len(round.Trainers))
	}
	var done, sum int64
	for _, t := range round.Trainers {
		done += t.Done
	}
	want := max(round.Samples, done)
	for i, share := range reply.Shares {
		if least := round.Trainers[i].Done; share < least || share > want {
			return nil, fmt.Errorf("it gave a share of %d to a trainer that has done %d of %d samples", share, least, want)
		}
		sum += share
	}
	if sum != want && len(round.Trainers) > 0 {
		return nil, fmt.Errorf("its shares add up to %d, and the round has %d samples", sum, want)
	}
	return reply.Shares, nil
}

// readDecisions leaves it to the auction to see that the offers fit.
func readDecisions(reply *wire.Reply, requests []sdk.Request) ([]sdk.Decision, error) {
	open := make(map[string]bool, len(requests))
	for _, r := range requests {
		open[r.ID] = true
	}
	var decisions []sdk.Decision
	for _, d := range reply.Decisions {
		if !open[d.Request] {
			return nil, fmt.Errorf("it answered the request %.80q, which was not made or is answered twice", d.Request)
		}
		delete(open, d.Request)
		if d.Refusal != "" {
			decisions = append(decisions, sdk.Decision{Request: d.Request, Refusal: printable.Brief(d.Refusal)})
			continue
		}
		w := d.Resources
		r := sdk.Resources{CPU: w.GetCpu(), Memory: w.GetMemory(), GPU: int(w.GetGpu()), GPUMemory: w.GetGpuMemory()}
		if !amount(d.Price) || !amount(r.CPU) || r.Memory < 0 || r.GPU < 0 || r.GPUMemory < 0 {
			return nil, fmt.Errorf("it offered %v at the price %g", r, d.Price)
		}
		decisions = append(decisions, sdk.Decision{Request: d.Request, Price: d.Price, Resources: r})
	}
	return decisions, nil
}

func readEvictions(reply *wire.Reply, q *wire.Rank) (evictions []sdk.Eviction, _ error) {
	for _, e := range reply.Evictions {
		if !slices.ContainsFunc(q.Leases, func(l *wire.Lease) bool { return l.Id == e.Lease }) {
			return nil, fmt.Errorf("it ended %.80q, which is no lease", e.Lease)
		}
		if e.Request != "" && !slices.ContainsFunc(q.Requests, func(r *wire.Request) bool { return r.Id == e.Request }) {
			return nil, fmt.Errorf("it made room for the request %.80q, which is not waiting", e.Request)
		}
		evictions = append(evictions, sdk.Eviction{Lease: e.Lease, Reason: cmp.Or(printable.Brief(e.Reason), "no reason given"), Request: e.Request})
	}
	return evictions, nil
}

func amount(x float64) bool { return x >= 0 && !math.IsInf(x, 1) }

// readVerdicts returns the reason for each rejected record, and "" for the rest.
func readVerdicts(reply *wire.Reply, records int) ([]string, error) {
	if len(reply.Verdicts) != records {
		return nil, fmt.Errorf("it gave %d verdicts on %d records", len(reply.Verdicts), records)
	}
	reasons := make([]string, records)
	for i, v := range reply.Verdicts {
		if !v.Accept {
			reasons[i] = cmp.Or(printable.Brief(v.Reason), "no reason given")
		}
	}
	return reasons, nil
}

func readCapabilities(reply *wire.Reply) (sdk.Capabilities, error) {
	c := sdk.Capabilities{Commands: reply.Capabilities.GetCommands()}
	seen := map[string]bool{}
	for _, d := range reply.Capabilities.GetDevices() {
		if d.Id == "" || d.Id != printable.Brief(d.Id) || seen[d.Id] || d.Memory < 0 {
			return sdk.Capabilities{}, fmt.Errorf("its device %.80q needs an id of its own and a memory size", d.Id)
		}
		seen[d.Id] = true
		c.Devices = append(c.Devices, sdk.Device{ID: d.Id, Vendor: printable.Brief(d.Vendor), Name: printable.Brief(d.Name), Memory: d.Memory})
	}
	return c, nil
}
