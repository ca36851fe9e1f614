// Package profit is the default arbiter. It ranks requests by what they pay for
// the part of the machine that they take, within its owner's terms.
package profit

import (
	"cmp"
	_ "embed"
	"encoding/json"
	"fmt"
	"slices"

	"github.com/hypha-host/hypha/sdk"
)

//go:embed plugin.json
var manifest []byte

// Plugin returns the arbiter "profit".
func Plugin() sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return new(arbiter) }}
}

type arbiter struct {
	terms
	Preempt     float64 `json:"preempt"`
	Floor       float64 `json:"floor"`
	GPUPrice    float64 `json:"gpu_price"`
	MemoryPrice float64 `json:"memory_price"`
	Offer       string  `json:"offer"`
}

func (a *arbiter) Configure(settings json.RawMessage) error { return json.Unmarshal(settings, a) }

func (a *arbiter) Rank(w sdk.Worker, requests []sdk.Request) ([]sdk.Decision, error) {
	decisions := make([]sdk.Decision, len(requests))
	yield := make(map[string]float64, len(requests))
	for i, r := range requests {
		decisions[i], yield[r.ID] = a.decide(w, r)
	}
	slices.SortStableFunc(decisions, func(x, y sdk.Decision) int { return cmp.Compare(yield[y.Request], yield[x.Request]) })
	return decisions, nil
}

// decide also returns what the whole machine would earn at the offer's rate,
// or -1 for a refusal.
func (a *arbiter) decide(w sdk.Worker, r sdk.Request) (sdk.Decision, float64) {
	d := sdk.Decision{Request: r.ID, Refusal: a.objection(w, r.Scheduler, r.SchedulerName)}
	if d.Refusal == "" && r.Bid < a.Floor {
		d.Refusal = fmt.Sprintf("takes no bid below %.2f", a.Floor)
	}
	if d.Refusal != "" {
		return d, -1
	}
	taken := r.Resources
	// An aggregator is a small extra beside a job's trainers, not a tenant.
	if a.Offer == "whole" && !r.Role.Auxiliary() && w.Free.Covers(taken) {
		taken = w.Free
		if r.Resources.GPU == 0 {
			taken.GPU, taken.GPUMemory = 0, 0 // its executor could not use them
		}
		d.Resources = taken
	}
	asking := w.Price*taken.CPU + a.GPUPrice*float64(taken.GPU) + a.MemoryPrice*float64(taken.Memory)/(1<<30)
	d.Price = max(r.Bid, asking)
	return d, d.Price / part(taken, w.Total)
}

// part is the largest fraction that r takes of any resource, since that is the
// one that keeps others out.
func part(r, total sdk.Resources) float64 {
	fraction := func(a, b float64) float64 {
		if b <= 0 {
			return 0
		}
		return a / b
	}
	return max(1e-9, fraction(r.CPU, total.CPU), fraction(float64(r.Memory), float64(total.Memory)), fraction(float64(r.GPU), float64(total.GPU)))
}
