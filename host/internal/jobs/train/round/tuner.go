package round

import (
	"math"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A tuning is what a run has learnt about its own settings. It is in the
// checkpoint, so the run goes on with the same ones.
type tuning struct {
	Samples int64 `json:"samples,omitempty"` // in a round
	Outer   outer `json:"outer,omitzero"`

	FirstLoss float64 `json:"first_loss,omitempty"`
	BestLoss  float64 `json:"best_loss,omitempty"`
	Rising    int     `json:"rising,omitempty"` // rounds in a row
}

// A tuner chooses the settings that a job leaves open, and says when they are not enough.
type tuner struct {
	*roster
	schedule *schedule
	books    *books

	watch    stopwatch
	asked    bool
	warnings []string
	kinds    []string // of those warnings
}

func (u *tuner) resume() {
	if samples := u.books.tally.Tuning.Samples; samples > 0 && u.cfg.Auto.Length {
		u.cfg.SamplesPerRound = samples
	}
	u.watch = stopwatch{}
}

// begin asks how long the first round should be.
func (u *tuner) begin() {
	if !u.asked && slices.ContainsFunc(u.trainers, func(t *trainer) bool { return t.phase != building }) {
		u.asked = true
		u.ask()
	}
}

func (u *tuner) ask() {
	if !u.cfg.Auto.Length || u.schedule.trained() {
		return
	}
	timing := &sdk.Timing{
		Samples: u.cfg.SamplesPerRound, Left: u.schedule.ledger.Total() - u.schedule.ledger.Used(), BatchSize: u.cfg.Training.BatchSize,
		Trainers: u.staying, Exchange: u.watch.exchange(), Pause: u.watch.pause(), Fragments: u.cfg.Training.Fragments, Overlap: u.cfg.Overlap,
	}
	timing.Rate = u.rate()
	u.effects.Timing = timing
}

func (u *tuner) rate() (samples float64) {
	for _, t := range u.trainers {
		if t.phase == working {
			samples += t.rate
		}
	}
	return samples
}

// Paced takes in the strategy's answer to Effects.Timing. It applies to the turns that are not live yet.
func (r *Run) Paced(samples int64) {
	if samples <= 0 {
		return
	}
	u := r.tuner
	u.cfg.SamplesPerRound = min(max(samples, int64(u.cfg.Training.Fragments)), 1<<40)
	u.books.tally.Tuning.Samples = u.cfg.SamplesPerRound
	u.watchRounds()
}

// published takes the measure of a turn whose update is out.
func (u *tuner) published(t *turn, merged float64, now time.Time) {
	u.watch.published(t, u.cfg.Training.Fragments, now)
	ends := (t.number+1)%u.cfg.Training.Fragments == 0
	if t.step.Outer != nil {
		u.books.tally.Tuning.Outer.measure(t, merged, u.robust(), ends)
	}
	if ends && !u.cfg.Auto.Length {
		u.watchRounds()
	} else if ends || t.number < u.cfg.Training.Fragments { // the first length is only a guess
		u.ask()
	}
}

// outerStep returns the settings of the next step, or nil if they are the job's.
func (u *tuner) outerStep() *bridge.Outer {
	if !u.cfg.Auto.Outer || slices.ContainsFunc(u.aggregators, func(a *aggregator) bool { return a != nil && a.old() }) {
		return nil
	}
	if u.picking {
		return new(u.books.tally.Tuning.Outer.picked())
	} else if u.cfg.Training.Codec == "topk" {
		// Sparse deltas seldom overlap, so their agreement says little. They are late
		// already, and momentum on top of that oscillates.
		return &bridge.Outer{Rate: math.Sqrt(float64(min(max(u.active, 1), 4)))}
	}
	left := float64(u.schedule.ledger.Total()-u.schedule.ledger.Used()) / float64(u.cfg.SamplesPerRound)
	o := &u.books.tally.Tuning.Outer
	settings := o.settings(left)
	if !u.robust() {
		settings.BlockMomentum, settings.Agreement = min(o.blockMomentum(u.active), left/(1+left)), o.Agreement
	}
	return &settings
}

// Settings are those that a run is using.
type Settings struct {
	SamplesPerRound int64   `json:"samples_per_round"`
	OuterRate       float64 `json:"outer_rate"`
	OuterMomentum   float64 `json:"outer_momentum"`
	BlockMomentum   float64 `json:"block_momentum,omitempty"`
	Aggregators     int     `json:"aggregators"`
}

// latest returns the settings of the round to come, or in the end those of the last one.
func (u *tuner) latest() Settings {
	if u.schedule.trained() {
		for _, p := range slices.Backward(u.books.tally.History) {
			if p.Settings != (Settings{}) {
				return p.Settings
			}
		}
	}
	return u.settings(u.cfg.SamplesPerRound)
}

func (u *tuner) settings(length int64) Settings {
	s := Settings{length, u.cfg.Training.OuterRate, u.cfg.Training.OuterMomentum, 0, len(u.aggregators)}
	if o := u.outerStep(); o != nil {
		s.OuterRate, s.OuterMomentum, s.BlockMomentum = o.Rate, o.Momentum, o.BlockMomentum
	}
	return s
}
