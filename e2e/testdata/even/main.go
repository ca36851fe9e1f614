// Even is a strategy that gives every trainer the same share, whatever its speed.
package main

import "github.com/hypha-host/hypha/sdk"

func main() { sdk.Serve(even{}) }

type even struct{}

func (even) Choose(need sdk.Need, offers []sdk.Offer) (ids []string, _ error) {
	for _, o := range offers[:min(need.Count, len(offers))] {
		ids = append(ids, o.ID)
	}
	return ids, nil
}

// Share hands each batch to the trainer that has least.
func (even) Share(round sdk.Round) ([]int64, error) {
	shares, left := make([]int64, len(round.Trainers)), round.Samples
	for i, t := range round.Trainers {
		shares[i], left = t.Done, left-t.Done
	}
	for left > 0 {
		least := 0
		for i := range shares {
			if shares[i] < shares[least] {
				least = i
			}
		}
		n := min(round.BatchSize, left)
		shares[least], left = shares[least]+n, left-n
	}
	return shares, nil
}
