package strategy

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk"
)

func TestRoundsAreAsShortAsTheLinksAllow(t *testing.T) {
	// Four trainers take a batch of 10 a second each, so a step is 40 samples and lasts 1 s.
	for _, c := range []struct {
		sdk.Timing
		steps int64
	}{
		{sdk.Timing{Samples: 2000}, 8},
		{sdk.Timing{Rate: 40, Exchange: time.Millisecond}, 4},
		{sdk.Timing{Rate: 40, Exchange: time.Millisecond, Samples: 4000}, 50},
		{sdk.Timing{Rate: 40, Exchange: 14 * time.Second}, 126},
		{sdk.Timing{Rate: 40, Exchange: time.Second, Pause: 14 * time.Second}, 126},
		{sdk.Timing{Rate: 40, Exchange: 14 * time.Second, Fragments: 4, Overlap: 1}, 112},
		{sdk.Timing{Rate: 40, Exchange: time.Hour}, 500},
	} {
		c.BatchSize, c.Trainers = 10, 4
		samples, err := ByCost(nil).Length(c.Timing)
		require.NoError(t, err)
		require.Equal(t, 40*c.steps, samples, "%+v", c.Timing)
	}
}

func TestStripesGoToFastDirectUplinksAndOnlyWhereTheyHelp(t *testing.T) {
	links := []sdk.Link{
		{Worker: "a", Uplink: 5e6}, {Worker: "b", Uplink: 4e6}, {Worker: "c", Uplink: 3e6},
		{Worker: "slow", Uplink: 2e5}, {Worker: "relayed", Uplink: 5e6, Relayed: true}, {Worker: "unknown"},
	}
	for bytes, want := range map[int64][]string{1e5: {"a"}, 1e8: {"a", "b", "c"}} {
		got, err := ByCost(nil).Spread(bytes, links)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
}
