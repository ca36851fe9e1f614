package sdktest_test

import (
	"context"
	"errors"
	"math"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/sdktest"
)

// arbiter answers every request with itself.
type arbiter sdk.Decision

func (a arbiter) Rank(_ sdk.Worker, requests []sdk.Request) (decisions []sdk.Decision, _ error) {
	for _, r := range requests {
		a.Request = r.ID
		decisions = append(decisions, sdk.Decision(a))
	}
	return decisions, nil
}

type carelessStrategy struct{}

func (carelessStrategy) Choose(_ sdk.Need, offers []sdk.Offer) (ids []string, _ error) {
	for _, o := range offers {
		ids = append(ids, o.ID)
	}
	return ids, nil
}

func (carelessStrategy) Share(r sdk.Round) (shares []int64, _ error) {
	for range r.Trainers {
		shares = append(shares, r.Samples/int64(len(r.Trainers)))
	}
	return shares, nil
}

type deafExecutor struct{}

func (deafExecutor) Capabilities() (sdk.Capabilities, error) {
	return sdk.Capabilities{Devices: []sdk.Device{{ID: "twin"}, {ID: "twin"}}}, nil
}

func (deafExecutor) Run(context.Context, sdk.Task) error {
	time.Sleep(time.Minute)
	return nil
}

func TestEachBrokenPromiseIsFound(t *testing.T) {
	calls := 0
	fickle := func(sdk.Record) error {
		if calls++; calls%2 == 0 {
			return errors.New("no")
		}
		return nil
	}
	for want, impl := range map[string]any{
		"is not a Strategy":         42,
		"is NaN":                    arbiter{Price: math.NaN()},
		"is free":                   arbiter{Resources: sdk.Resources{CPU: 1000, Memory: 1 << 50, GPU: 9}},
		"was asked":                 arbiter{Resources: sdk.Resources{CPU: 0.001}},
		"10 offers where 3":         carelessStrategy{},
		"add up to 999":             carelessStrategy{},
		"has done 900":              carelessStrategy{},
		"index out of range":        sdk.ValidatorFunc(func(r sdk.Record) error { _ = r.Value[0]; return nil }),
		"without a reason":          sdk.ValidatorFunc(func(sdk.Record) error { return errors.New("") }),
		"and then":                  sdk.ValidatorFunc(fickle),
		"changed the record":        sdk.ValidatorFunc(func(r sdk.Record) error { clear(r.Value); return nil }),
		"no id of its own":          deafExecutor{},
		"after its context ended\n": deafExecutor{},
	} {
		synctest.Test(t, func(t *testing.T) {
			var found strings.Builder
			for _, r := range sdktest.Check(t.Context(), impl) {
				if r.Err != nil {
					found.WriteString(r.Err.Error() + "\n")
				}
			}
			if !strings.Contains(found.String(), want) {
				t.Errorf("%q is not among the findings:\n%s", want, &found)
			}
			time.Sleep(time.Minute) // for the deaf executor
		})
	}
}

func TestAnyPolicyPasses(t *testing.T) {
	sdktest.Run(t, arbiter{Refusal: "closed"})
	sdktest.Run(t, arbiter{Price: 1e6})
	sdktest.Run(t, sdk.ValidatorFunc(func(sdk.Record) error { return errors.New("never") }))
}
