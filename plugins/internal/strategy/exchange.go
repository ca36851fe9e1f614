package strategy

import (
	"cmp"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk"
)

const (
	// waitShare is the part of its time that a trainer may spend waiting for
	// exchanges. It leaves room, within a fifth, for scoring and for uneven shares.
	waitShare = 0.1
	// With streaming, only encoding and applying hold a trainer up, and may take this part.
	pauseShare = 0.03
	// hidden is how much longer than an exchange the turns that hide it are made,
	// since exchanges vary.
	hidden = 2
	// Rounds of fewer than leastSteps learn no more. Beyond mostSteps, trainers
	// drift so far apart that waiting for the link is the better loss.
	leastSteps, mostSteps = 4, 500
	// firstSteps is for a turn that has only to show what the links allow.
	firstSteps = 8

	// quickExchange is one that more aggregators would not shorten, since it is
	// mostly round trips.
	quickExchange = time.Second
	// maxStripes bounds the files of a turn, and the hosts whose loss costs one.
	maxStripes = 32
)

// Length makes rounds as short as the links allow. It shortens them by at most
// half at a time, since a round that is too short wastes more.
func (ByCost) Length(t sdk.Timing) (int64, error) {
	fragments := float64(max(t.Fragments, 1))
	step := float64(max(t.BatchSize, 1)*int64(max(t.Trainers, 1))) * fragments // a batch each, in each turn
	turn := max(t.Exchange, t.Pause).Seconds() * (1 - waitShare) / waitShare
	if t.Overlap > 0 {
		// The rest of a long pause is a wait for the exchange, which the longer turn hides.
		turn = max(t.Exchange.Seconds()*hidden/float64(t.Overlap), min(t.Pause, t.Exchange/8).Seconds()/pauseShare)
	}
	steps := float64(firstSteps)
	if t.Rate > 0 {
		steps = max(turn*fragments*t.Rate, float64(t.Samples)/2) / step
	}
	steps = min(max(steps, leastSteps/fragments, 1), max(mostSteps/fragments, 1))
	return int64(steps+0.5) * int64(step), nil
}

// Spread gives stripes to the fastest uplinks, as many as shorten the exchange.
// Of k aggregators, each sends its own delta less its stripe, and then its stripe
// of the update to every other trainer.
func (ByCost) Spread(bytes int64, links []sdk.Link) ([]string, error) {
	trainers := float64(len(links))
	links = slices.DeleteFunc(slices.Clone(links), func(l sdk.Link) bool { return l.Relayed || l.Uplink <= 0 })
	slices.SortFunc(links, func(a, b sdk.Link) int {
		return cmp.Or(cmp.Compare(b.Uplink, a.Uplink), cmp.Compare(a.Worker, b.Worker))
	})
	var chosen []string
	best, count := 0.0, 0
	for i, slowest := range links[:min(len(links), maxStripes)] {
		k := float64(i + 1)
		// A link that was not kept busy looks slower than it is, so half is near enough.
		uplink := min(2*slowest.Uplink, links[0].Uplink)
		seconds := float64(bytes) * (k - 1 + trainers - 1) / k / uplink
		if chosen = append(chosen, slowest.Worker); count == 0 || seconds < best {
			best, count = seconds, i+1
		}
		if best < quickExchange.Seconds() && count == 1 {
			break
		}
	}
	return chosen[:count], nil
}
