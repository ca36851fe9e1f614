// Package strategy is what the stock strategies have in common.
package strategy

import (
	"cmp"
	"slices"

	"github.com/hypha-host/hypha/sdk"
)

// ByCost is a strategy that prefers the offers to which it gives the lowest
// cost. A cost has several parts, and a later one only breaks ties.
type ByCost func(sdk.Need, sdk.Offer) []float64

// Choose breaks the last ties for the idler worker.
func (cost ByCost) Choose(need sdk.Need, offers []sdk.Offer) ([]string, error) {
	offers = slices.SortedFunc(slices.Values(offers), func(a, b sdk.Offer) int {
		return cmp.Or(slices.Compare(cost(need, a), cost(need, b)), cmp.Compare(a.Load, b.Load), cmp.Compare(a.ID, b.ID))
	})
	var ids []string
	for _, o := range offers[:max(0, min(need.Count, len(offers)))] {
		ids = append(ids, o.ID)
	}
	return ids, nil
}
