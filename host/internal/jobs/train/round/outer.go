package round

import (
	"cmp"
	"math"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// An outer sets the outer optimizer from how far the trainers agree.
//
// Where their deltas agree, the merged one is a full step, and momentum would
// overshoot. Where they do not, merging has cancelled most of it, and what is
// left is largely noise. Momentum then averages that over the rounds, and makes
// up the length. So the momentum follows the share of noise in a merged delta.
type outer struct {
	// Agreement is the squared length of a merged delta, over the mean of those that went into it.
	Agreement float64 `json:"agreement,omitempty"`
	Trainers  float64 `json:"trainers,omitempty"` // as many equal ones as would cancel as much noise
	// The sums of both lengths over the round in hand.
	Merged float64 `json:"merged,omitempty"`
	Own    float64 `json:"own,omitempty"`
}

// A gain of 1 leaves small classifiers a point of accuracy short. A higher one costs transformers with short rounds.
const noiseGain, maxMomentum = 1.25, 0.9

// In a median, each further trainer cancels this much of the noise that it would in a mean.
const medianWorth = 2 / math.Pi

func (o *outer) measure(t *turn, merged float64, robust, endsRound bool) {
	var samples, squares, own float64
	var norms []float64
	for _, p := range t.parts {
		if p.weight > 0 {
			norm := p.norm() * p.scale
			squares += float64(p.weight) * float64(p.weight)
			samples, own, norms = samples+float64(p.weight), own+float64(p.weight)*norm*norm, append(norms, norm*norm)
		}
	}
	if own /= max(samples, 1); robust {
		own = median(norms) // a hostile delta is not in the merged one either
	}
	if finite(o.Merged+merged) && finite(o.Own+own) && merged >= 0 {
		o.Merged, o.Own = o.Merged+merged, o.Own+own
	}
	if endsRound && o.Own > 0 && squares > 0 {
		a := min(o.Merged/o.Own, 1)
		if o.Agreement > 0 {
			a = (a + o.Agreement) / 2
		}
		*o = outer{Agreement: a, Trainers: samples * samples / squares}
		if robust {
			o.Trainers = 1 + (float64(len(norms))-1)*medianWorth
		}
	}
}

func (o *outer) settings(roundsLeft float64) bridge.Outer {
	a := o.Agreement
	if a == 0 || o.Trainers < 1.2 {
		return bridge.Outer{Rate: 1} // a lone trainer's steps are taken as they are
	}
	noise := (1 - a) / ((o.Trainers - 1) * a)
	// Near the end, there are not the rounds to average over.
	momentum := max(min(noiseGain*noise, roundsLeft/(1+roundsLeft)), 1-math.Sqrt(a))
	return bridge.Outer{Rate: 1, Momentum: min(momentum, maxMomentum)}
}

// blockMomentum is how far an aggregator may raise the momentum where deltas
// disagree. The whole model's agreement hides such blocks: an embedding's unused rows
// move alike everywhere. Held at this momentum, a mean of pure noise regains its length.
func (o *outer) blockMomentum(active int) float64 {
	return 1 - 1/math.Sqrt(max(cmp.Or(o.Trainers, float64(active)), 1))
}

// picked returns the settings for topk/2. About half of a delta gets through its two
// encodings, which the rate makes up for. Their own noise is in the agreement too,
// so the momentum only restores the length that merging has cancelled.
func (o *outer) picked() bridge.Outer {
	return bridge.Outer{Rate: 2, Momentum: min(1-math.Sqrt(cmp.Or(o.Agreement, 1)), maxMomentum)}
}
