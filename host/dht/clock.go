package dht

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// clockTolerance is the offset past which hivemind's peers refuse to join.
const clockTolerance = 3 * time.Second

// clocks remembers how our clock compared with those of the peers last pinged.
type clocks struct {
	mu       sync.Mutex
	samples  []clockSample // oldest first
	reported time.Duration
}

type clockSample struct {
	peer   peer.ID
	offset time.Duration
}

const maxClockSamples = 15

// ClockOffset returns how far this node's clock is ahead of its peers', or
// behind if negative: the median over those last pinged, less what the round
// trip could explain. The warning says what to do about it, and is empty
// within 3 s.
func (d *DHT) ClockOffset() (offset time.Duration, warning string) {
	d.clocks.mu.Lock()
	defer d.clocks.mu.Unlock()
	offset = d.clocks.median()
	return offset, clockWarning(offset, "its peers'")
}

// leastOffset is the offset that is certain: the peer read its clock at some
// moment between sent and received.
func leastOffset(sent, theirs, received time.Time) time.Duration {
	if theirs.Before(sent) {
		return sent.Sub(theirs)
	}
	return min(received.Sub(theirs), 0)
}

func clockWarning(offset time.Duration, whose string) string {
	if offset.Abs() <= clockTolerance {
		return ""
	}
	direction := "ahead of"
	if offset < 0 {
		direction = "behind"
	}
	return fmt.Sprintf("this host's clock is %v %s %s, so DHT records expire at the wrong time; "+
		"turn on time synchronisation where the clock is wrong (on Linux: timedatectl set-ntp true)",
		offset.Abs().Round(time.Second), direction, whose)
}

// compareClocks warns once for each offset, not once for each peer.
func (d *DHT) compareClocks(p peer.ID, offset time.Duration) {
	c := &d.clocks
	c.mu.Lock()
	defer c.mu.Unlock()
	c.samples = slices.DeleteFunc(c.samples, func(s clockSample) bool { return s.peer == p })
	if c.samples = append(c.samples, clockSample{p, offset}); len(c.samples) > maxClockSamples {
		c.samples = slices.Delete(c.samples, 0, 1)
	}
	median := c.median()
	if warning := clockWarning(median, "its peers'"); warning != "" && (median-c.reported).Abs() > clockTolerance {
		c.reported = median
		d.log.Warn(warning, "offset", median.Round(time.Second), "peers", len(c.samples))
	}
}

// median gives our clock the benefit of an even split.
func (c *clocks) median() time.Duration {
	offsets := make([]time.Duration, len(c.samples))
	for i, s := range c.samples {
		offsets[i] = s.offset
	}
	if len(offsets) == 0 {
		return 0
	}
	slices.Sort(offsets)
	low, high := offsets[(len(offsets)-1)/2], offsets[len(offsets)/2]
	if low.Abs() < high.Abs() {
		return low
	}
	return high
}
