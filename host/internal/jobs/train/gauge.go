package train

import (
	"time"

	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
)

// A Transfer is the state of some downloads that a user is waiting for.
type Transfer struct {
	Bytes       int64   `json:"bytes"`
	BytesLeft   int64   `json:"bytes_left"`
	SecondsLeft float64 `json:"seconds_left,omitempty"`
}

// A gauge tells how long downloads will take, from the readings of their meters.
type gauge struct {
	since time.Time
	first int64 // the bytes that had moved by then
}

// read returns nil if there is nothing left.
func (g *gauge) read(moved, left int64, now time.Time) *Transfer {
	if left <= 0 {
		*g = gauge{}
		return nil
	} else if g.since.IsZero() || moved < g.first {
		*g = gauge{now, moved}
	}
	t := &Transfer{Bytes: moved - g.first, BytesLeft: left}
	if t.Bytes > 0 {
		t.SecondsLeft = now.Sub(g.since).Seconds() * float64(left) / float64(t.Bytes)
	}
	return t
}

// transfers returns the downloads of the tasks that lack the weights, and the scheduler's own.
func (t *training) transfers() (loading, saving *Transfer) {
	var left int64
	for _, m := range t.job.Participants() {
		if t.Run.Loading(m.ID) {
			left += min(max(m.Status.Left, 0), 1<<48)
		}
	}
	now := time.Now()
	return t.loading.read(t.job.Moved(), left, now), t.saving.read(t.job.Meter.Moved.Load(), t.job.Meter.Left.Load(), now)
}

// gaugeEvery is how often the gauges are read when nobody asks, so that the first to ask gets a time.
const gaugeEvery = time.Second

func (t *training) Join(m *crew.Participant) {
	if t.Course.Join(m); !t.gauging {
		t.watchTransfers()
	}
}

func (t *training) watchTransfers() {
	t.transfers()
	if t.gauging = len(t.job.Participants()) > 0; t.gauging {
		t.job.After(gaugeEvery, t.watchTransfers)
	}
}
