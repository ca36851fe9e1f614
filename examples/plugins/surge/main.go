// Surge is an arbiter whose price rises with load, so that jobs spread over
// the workers that run it.
package main

import (
	"cmp"
	"encoding/json"
	"slices"

	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(&arbiter{Surge: 4}) }

type arbiter struct {
	Surge float64 `json:"surge"`
}

func (a *arbiter) Configure(settings json.RawMessage) error { return json.Unmarshal(settings, a) }

// Rank serves the highest bids first. Each offer raises the price of the next.
func (a *arbiter) Rank(w sdk.Worker, requests []sdk.Request) ([]sdk.Decision, error) {
	slices.SortStableFunc(requests, func(x, y sdk.Request) int { return cmp.Compare(y.Bid, x.Bid) })
	var decisions []sdk.Decision
	for _, r := range requests {
		load := 1 - w.Free.CPU/w.Total.CPU
		asking := (w.Price + a.Surge*load) * r.Resources.CPU
		decisions = append(decisions, sdk.Decision{Request: r.ID, Price: max(r.Bid, asking)})
		if w.Free.Covers(r.Resources) {
			w.Free = w.Free.Sub(r.Resources)
		}
	}
	return decisions, nil
}
