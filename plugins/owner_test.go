package plugins_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/sdk"
)

func TestTheOwnersTermsRefuseRequestsAndEndLeasesAlike(t *testing.T) {
	const night = `{"hours":"22:00-07:00"}`
	for _, c := range []struct {
		settings string
		hour     int
		want     string
	}{
		{`{}`, 12, ""},
		{night, 22, ""}, {night, 6, ""}, {night, 7, "22:00-07:00"}, {night, 21, "22:00-07:00"},
		{`{"hours":"9:00 - 24:00"}`, 23, ""}, {`{"hours":"9:00 - 24:00"}`, 0, "only during"},
		{`{"idle":0}`, 12, ""}, {`{"idle":"5m"}`, 12, ""}, {`{"idle":"10m"}`, 12, "idle for 10m"},
		{`{"allow":["Lab"]}`, 12, ""}, {`{"allow":["id"]}`, 12, ""}, {`{"allow":["other"]}`, 12, "listed"}, {`{"allow":[]}`, 12, "listed"},
		{`{"core_hours_a_day":9}`, 12, ""}, {`{"core_hours_a_day":8}`, 12, "8 core-hours"},
	} {
		a := configured[sdk.Arbiter](t, profit.Plugin(), c.settings)
		w := sdk.Worker{Now: time.Date(2030, 1, 1, c.hour, 0, 0, 0, time.FixedZone("", 7200)), Quiet: 5 * time.Minute, Lent: &sdk.Lent{
			Leases: []sdk.Lease{{ID: "l", Scheduler: "id", SchedulerName: "lab"}}, Use: map[string]sdk.Use{"id": {Today: 8, Week: 50}},
		}}
		decisions, _ := a.Rank(w, []sdk.Request{{Scheduler: "id", SchedulerName: "lab"}})
		evictions, _ := a.(sdk.Evictor).Evict(w, nil)
		if c.want == "" {
			require.Empty(t, decisions[0].Refusal, c)
			require.Empty(t, evictions, c)
		} else {
			require.Contains(t, decisions[0].Refusal, c.want, c)
			require.Equal(t, []sdk.Eviction{{Lease: "l", Reason: "it " + decisions[0].Refusal}}, evictions, c)
		}
	}
	for _, bad := range []string{`{"hours":"night"}`, `{"hours":"22:00"}`, `{"hours":"7:00-07:00"}`, `{"idle":"10"}`, `{"idle":600}`} {
		require.ErrorContains(t, profit.Plugin().New().(sdk.Configurer).Configure([]byte(bad)), "such as")
	}
}

func TestPreemptionEndsTheWorstPaidLeasesAndOnlyForEnoughMore(t *testing.T) {
	cores := func(n float64) sdk.Resources { return sdk.Resources{CPU: n} }
	w := sdk.Worker{Total: cores(2), Lent: &sdk.Lent{Leases: []sdk.Lease{
		{ID: "dear", Job: "a", Resources: cores(1), Price: 3}, {ID: "cheap", Job: "b", Resources: cores(1), Price: 1},
	}}}
	ended := func(settings string, cpu, bid float64) (ids []string) {
		evictions, _ := configured[sdk.Evictor](t, profit.Plugin(), settings).Evict(w, []sdk.Request{{ID: "r", Resources: cores(cpu), Bid: bid}})
		for _, e := range evictions {
			require.Equal(t, "r", e.Request)
			ids = append(ids, e.Lease)
		}
		return ids
	}
	const twice = `{"preempt":2}`
	require.Empty(t, ended(`{}`, 1, 100))
	require.Empty(t, ended(twice, 1, 1.9))
	require.Empty(t, ended(twice, 0.1, 1), "small is not rich")
	require.Empty(t, ended(twice, 2, 8), "nor is large")
	require.Equal(t, []string{"cheap"}, ended(twice, 1, 2))
	require.Equal(t, []string{"cheap", "dear"}, ended(twice, 2, 12))
}
