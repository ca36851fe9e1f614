package worker

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestTheOwnerIsQuietUntilTwoSamplesShowWork(t *testing.T) {
	var l load
	now := time.Now()
	for i, step := range []struct {
		seconds, cores float64
		quiet          time.Duration
	}{{100, 0, 0}, {101, 0, 5}, {900, 0.2, 10}, {102, 0, 15}, {112, 0, 20}, {122, 2, 0}, {122, 0, 5}} {
		l.sample(step.seconds, now.Add(time.Duration(i)*5*time.Second))
		require.InDelta(t, step.cores, l.cores, 1e-9, i)
		require.Equal(t, step.quiet*time.Second, l.quiet(), i)
	}
}
