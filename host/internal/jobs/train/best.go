package train

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	bestTable = "best" // a ranking
	// maxRanked bounds the disk that a job takes. Its metrics mostly agree, and so share their files.
	maxRanked = 6
)

// A ranking is the best checkpoint so far by each metric.
type ranking map[string]ranked

type ranked struct {
	Value      float64           `json:"value"`
	Checkpoint *round.Checkpoint `json:"checkpoint"` // only its weights
}

var costs = regexp.MustCompile(`(?i)loss|err|perplexity|entropy|distance|(^|[_/])(ppl|nll|bpb|bpc|kl|r?msl?e|mae|s?mape|[wc]er|fid)($|[_/])`)

// lowerIsBetter goes by a metric's name.
func lowerIsBetter(metric string) bool { return costs.MatchString(metric) }

// scoresOf returns the metrics that were measured on exactly the weights of c.
func scoresOf(c *round.Checkpoint, history []round.Point) map[string]float64 {
	scores := map[string]float64{}
	for _, p := range slices.Backward(history) {
		if p.Version == c.Version && c.Version > 0 {
			maps.Copy(scores, p.Metrics)
		} else if p.Version < c.Version && p.Settings != (round.Settings{}) {
			break // at an earlier round. A score may come late, and so be out of order
		}
	}
	return scores
}

// with returns r as it is once c has been considered.
func (r ranking) with(c *round.Checkpoint, history []round.Point) ranking {
	next, scores := ranking{}, scoresOf(c, history)
	maps.Copy(next, r)
	for _, metric := range slices.Sorted(maps.Keys(scores)) {
		value := scores[metric]
		old, known := next[metric]
		switch {
		case metric != "loss" && !strings.HasPrefix(metric, "test_"), !known && len(next) >= maxRanked:
		case !known, lowerIsBetter(metric) && value < old.Value, !lowerIsBetter(metric) && value > old.Value:
			next[metric] = ranked{value, withoutState(c)}
		}
	}
	return next
}

// withoutState leaves out the outer optimizer's momentum and the codec's residual.
func withoutState(c *round.Checkpoint) *round.Checkpoint {
	bare := *c
	bare.Stripes = nil
	for _, s := range c.Stripes {
		bare.Stripes = append(bare.Stripes, bridge.Stripe{Weights: s.Weights})
	}
	return &bare
}

// rank takes in the scores of checkpoints, which may come after their commits.
func (t *training) rank(checkpoints []*round.Checkpoint) ranking {
	best, history := t.best, t.Run.Progress().History
	for _, c := range slices.Backward(checkpoints) {
		best = best.with(c, history)
	}
	return best
}
