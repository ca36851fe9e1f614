package dashboard

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler"
)

const (
	maxCurves    = 24
	maxPoints    = 400 // of one curve
	maxLanes     = 32
	turnsPerLane = 12 // more would be too narrow to read
)

// A portrait is what the page and the report draw of a job. Its size is bounded
// however long and wide the job is.
type portrait struct {
	jobs.View
	Workers  excerpt[scheduler.Worker] `json:"workers"`
	Offers   excerpt[scheduler.Offer]  `json:"offers"`
	Curves   []curve                   `json:"curves"`
	Timeline excerpt[lane]             `json:"timeline"`
	Epoch    int                       `json:"epoch"`
	Coverage []ledger.Cell             `json:"coverage"`
}

func portray(d jobs.Detail) portrait {
	return portrait{
		View: d.View, Workers: excerptOf(d.Workers), Offers: excerptOf(d.Offers),
		Curves: append(curves(d.History), settingCurves(d.History)...), Timeline: named(lanes(d.Timeline), d.Workers), Epoch: d.Epoch, Coverage: d.Coverage,
	}
}

// A point is a round and a value.
type point [2]float64

type curve struct {
	Name   string  `json:"name"`
	Points []point `json:"points"`
}

// curves splits a history by metric. Losses come first, so that no number of
// other metrics can crowd them out.
func curves(history []round.Point) []curve {
	byName := map[string][]point{}
	for _, p := range history {
		for name, value := range p.Metrics {
			byName[name] = append(byName[name], point{float64(p.Round), value})
		}
	}
	rank := func(name string) int {
		return -slices.Index([]string{"accuracy", "baseline_loss", "loss"}, strings.TrimPrefix(name, "test_"))
	}
	names := slices.SortedFunc(maps.Keys(byName), func(a, b string) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a, b))
	})
	all := []curve{}
	for _, name := range names[:min(len(names), maxCurves)] {
		all = append(all, curve{name, thin(byName[name])})
	}
	return all
}

// settingCurves has those settings that have changed during the run.
func settingCurves(history []round.Point) (changed []curve) {
	all := []curve{{Name: "samples_per_round"}, {Name: "outer_momentum"}, {Name: "block_momentum"}, {Name: "outer_rate"}, {Name: "aggregators"}}
	for _, p := range history {
		if s := p.Settings; s.SamplesPerRound > 0 {
			for i, value := range []float64{float64(s.SamplesPerRound), s.OuterMomentum, s.BlockMomentum, s.OuterRate, float64(s.Aggregators)} {
				all[i].Points = append(all[i].Points, point{float64(p.Round), value})
			}
		}
	}
	for _, c := range all {
		if slices.ContainsFunc(c.Points, func(p point) bool { return p[1] != c.Points[0][1] }) {
			changed = append(changed, curve{"setting: " + c.Name, thin(c.Points)})
		}
	}
	return changed
}

// thin keeps both ends, and the lowest and highest point of each stretch
// between, so that a spike survives.
func thin(points []point) []point {
	if len(points) <= maxPoints {
		return points
	}
	const stretches = maxPoints/2 - 1
	inner, kept := points[1:len(points)-1], []point{points[0]}
	for stretch := range slices.Chunk(inner, (len(inner)+stretches-1)/stretches) {
		low, high := 0, 0
		for i, p := range stretch {
			if p[1] < stretch[low][1] {
				low = i
			} else if p[1] > stretch[high][1] {
				high = i
			}
		}
		kept = append(kept, stretch[min(low, high)])
		if low != high {
			kept = append(kept, stretch[max(low, high)])
		}
	}
	return append(kept, points[len(points)-1])
}

// A lane is one trainer's latest turns.
type lane struct {
	PeerID string `json:"peer_id"`
	Name   string `json:"name,omitempty"`
	Turns  []turn `json:"turns"`
}

// A turn is a round.Span, in seconds before the timeline's last moment.
type turn struct {
	Round   int     `json:"round"`
	Samples int64   `json:"samples"`
	Began   float64 `json:"began"`
	Sent    float64 `json:"sent"`
	Arrived float64 `json:"arrived"`
}

// lanes goes back from the newest span until one trainer's lane is full, so
// that every lane covers the same stretch of time.
func lanes(spans []round.Span) excerpt[lane] {
	var end time.Time
	for _, s := range spans {
		if s.Arrived.After(end) {
			end = s.Arrived
		}
	}
	before := func(t time.Time) float64 { return end.Sub(t).Round(10 * time.Microsecond).Seconds() }
	turns := map[string][]turn{}
	for _, s := range slices.Backward(spans) {
		if len(turns[s.Worker]) == turnsPerLane {
			break
		}
		if s.Began.IsZero() { // the turn was over before the scheduler heard of its start
			s.Began = s.Sent
		}
		turns[s.Worker] = append(turns[s.Worker], turn{s.Round, s.Samples, before(s.Began), before(s.Sent), before(s.Arrived)})
	}
	timeline := excerpt[lane]{Rows: []lane{}, Total: len(turns)}
	for _, id := range slices.Sorted(maps.Keys(turns))[:min(len(turns), maxLanes)] {
		slices.Reverse(turns[id])
		timeline.Rows = append(timeline.Rows, lane{PeerID: id, Turns: turns[id]})
	}
	return timeline
}

func named(timeline excerpt[lane], workers []scheduler.Worker) excerpt[lane] {
	for i, l := range timeline.Rows {
		if j := slices.IndexFunc(workers, func(w scheduler.Worker) bool { return w.PeerID == l.PeerID }); j >= 0 {
			timeline.Rows[i].Name = workers[j].Name
		}
	}
	return timeline
}
