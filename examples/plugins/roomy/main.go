// Roomy is a strategy that takes the workers with the least other work,
// whatever they cost, and shares rounds in proportion to speed.
package main

import (
	"cmp"
	"slices"

	"github.com/hypha-host/hypha/sdk"
)

func main() { sdk.Serve(strategy{}) }

type strategy struct{}

func (strategy) Choose(need sdk.Need, offers []sdk.Offer) (ids []string, _ error) {
	slices.SortStableFunc(offers, func(a, b sdk.Offer) int { return cmp.Compare(a.Load, b.Load) })
	for _, o := range offers[:min(need.Count, len(offers))] {
		ids = append(ids, o.ID)
	}
	return ids, nil
}

func (strategy) Share(round sdk.Round) ([]int64, error) {
	unknown := slices.ContainsFunc(round.Trainers, func(t sdk.Trainer) bool { return t.Rate == 0 })
	left, speed := round.Samples, 0.0
	for i, t := range round.Trainers {
		if unknown {
			round.Trainers[i].Rate = 1
		}
		left -= t.Done
		speed += round.Trainers[i].Rate
	}
	// Rounding the running total, not each share, makes the shares add up.
	shares := make([]int64, len(round.Trainers))
	given, sofar := int64(0), 0.0
	for i, t := range round.Trainers {
		sofar += t.Rate
		upTo := int64(float64(max(left, 0)) * (sofar / speed))
		shares[i], given = t.Done+upTo-given, upTo
	}
	return shares, nil
}
