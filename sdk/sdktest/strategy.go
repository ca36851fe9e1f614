package sdktest

import (
	"fmt"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

var small = sdk.Resources{CPU: 1, Memory: 512 << 20}

func strategyChecks(s sdk.Strategy) []check {
	choose := func(count, offers int) func() error {
		return func() error { return checkChoose(s, count, offers) }
	}
	share := func(samples int64, trainers ...sdk.Trainer) func() error {
		return func() error { return checkShare(s, samples, trainers) }
	}
	crowd := make([]sdk.Trainer, 1000)
	for i := range crowd {
		crowd[i].Rate = float64(1 + i%7)
	}
	return []check{
		{"chooses nothing from no offers", choose(2, 0)},
		{"chooses only offers that were made", choose(5, 2)},
		{"chooses no more than are needed", choose(3, 10)},
		{"chooses among a thousand offers", choose(100, 1000)},
		{"gives a lone trainer the whole round", share(1000, sdk.Trainer{Rate: 10})},
		{"shares before any speed is known", share(1000, sdk.Trainer{}, sdk.Trainer{}, sdk.Trainer{})},
		{"shares among unequal trainers", share(12800, sdk.Trainer{Rate: 1e6}, sdk.Trainer{Rate: 0.01}, sdk.Trainer{},
			sdk.Trainer{Rate: 100, Wait: time.Hour, Transfer: time.Minute})},
		{"never takes back what was done", share(1000, sdk.Trainer{Rate: 1, Done: 900}, sdk.Trainer{Rate: 1000, Done: 7})},
		{"adds nothing to a round that is overdone", share(1000, sdk.Trainer{Rate: 1, Done: 900}, sdk.Trainer{Rate: 1, Done: 124})},
		{"shares fewer samples than trainers", share(2, crowd[:3]...)},
		{"shares among a thousand trainers", share(10_000_000, crowd...)},
	}
}

func checkChoose(s sdk.Strategy, count, n int) error {
	offers, open := make([]sdk.Offer, n), map[string]bool{}
	for i := range offers {
		id := fmt.Sprint("offer-", i)
		offers[i] = sdk.Offer{ID: id, Worker: fmt.Sprint("worker-", i), Price: float64(i % 4), Resources: small, Load: float64(i%3) / 2}
		offers[i].Resources.CPU += float64(i % 5)
		offers[i].Profile = &sdk.Profile{Link: sdk.Link{Worker: offers[i].Worker}, Failures: i % 2}
		open[id] = true
	}
	chosen, err := s.Choose(sdk.Need{Job: "job", Role: sdk.RoleTrainer, Count: count, Resources: small, Settings: "{}"}, offers)
	if err != nil {
		return err
	}
	if len(chosen) > count {
		return fmt.Errorf("it chose %d offers where %d are needed", len(chosen), count)
	}
	for _, id := range chosen {
		if !open[id] {
			return fmt.Errorf("it chose %q, which was not offered or is chosen twice", id)
		}
		delete(open, id)
	}
	return nil
}

func checkShare(s sdk.Strategy, samples int64, trainers []sdk.Trainer) error {
	for i := range trainers {
		trainers[i].ID = fmt.Sprint("trainer-", i)
	}
	shares, err := s.Share(sdk.Round{Samples: samples, BatchSize: 64, Trainers: slices.Clone(trainers), Settings: "{}"})
	if err != nil {
		return err
	}
	if len(shares) != len(trainers) {
		return fmt.Errorf("it gave %d shares for %d trainers", len(shares), len(trainers))
	}
	var sum, done int64
	for i, t := range trainers {
		if shares[i] < t.Done {
			return fmt.Errorf("%s has done %d samples, and its share is %d", t.ID, t.Done, shares[i])
		}
		sum, done = sum+shares[i], done+t.Done
	}
	if want := max(samples, done); sum != want {
		return fmt.Errorf("the shares add up to %d, not %d", sum, want)
	}
	return nil
}
