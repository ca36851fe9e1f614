package round

import (
	"fmt"
	"math"
	"slices"
	"time"
)

const (
	// Below leastRounds, trainers learn little more than one of them would alone.
	leastRounds = 20
	// A loss has diverged after that many rounds far above its best.
	divergedRounds = 3

	moreData = "give it more data, or fewer trainers"
)

// watchRounds warns if the rounds are few, and exchanges too slow for more.
func (u *tuner) watchRounds() {
	exchange := u.watch.exchange()
	cost := exchange
	if u.cfg.Overlap == 0 {
		cost = max(exchange, u.watch.pause())
	}
	rounds := (u.schedule.ledger.Total()-1)/u.cfg.SamplesPerRound + 1
	turn := seconds(float64(u.cfg.SamplesPerRound) / float64(u.cfg.Training.Fragments) / max(u.rate(), 1e-6))
	if rounds >= leastRounds || u.active < 2 || len(u.watch.merges) < 2 || cost <= max(time.Second, turn/leastRounds) {
		return
	}
	cause, advice := "its links leave", u.moreRounds()
	if cost > 2*exchange { // a codec would only add to that
		cause, advice = "its trainers take so long to encode and apply updates that there is", moreData
	}
	u.warn("%s room for only about %d rounds, too few to learn much from more trainers; %s", cause, rounds, advice)
}

// moreRounds says what would give the job more rounds.
func (u *tuner) moreRounds() string {
	advice, ok := map[string]string{
		"none": `train.codec = "int4" would allow about 8 times as many`,
		"bf16": `train.codec = "int4" would allow about 4 times as many`,
		"int8": `train.codec = "int4" would allow about twice as many`,
		"int4": `train.codec = "topk" would allow about 4 times as many`,
	}[u.cfg.Training.Codec]
	// Robust aggregation refuses topk, and a job that sets its outer step gets the older one, which learns less.
	if !ok || u.cfg.Training.Codec == "int4" && (u.robust() || !u.cfg.Auto.Outer) {
		return moreData
	}
	if !u.cfg.Auto.Length {
		advice += ", if you also lower or remove train.samples_per_round"
	}
	return advice
}

// watchLoss warns of a loss that has given up half of all that it had gained.
// It takes a round's metrics, and the turn that ended it.
func (u *tuner) watchLoss(metrics map[string]float64, last *turn) {
	t := &u.books.tally.Tuning
	loss, ok := metrics["loss"]
	switch {
	case !ok && !slices.ContainsFunc(last.parts, func(p *part) bool { return slices.Contains(p.sent.NotFinite, "loss") }):
		// A script may give its loss only now and then.
	case t.FirstLoss == 0:
		t.FirstLoss, t.BestLoss = loss, loss
	case ok && loss <= t.BestLoss+max(t.FirstLoss-t.BestLoss, math.Abs(t.FirstLoss)/2)/2:
		t.BestLoss, t.Rising = min(t.BestLoss, (t.BestLoss+loss)/2), 0
	default:
		if t.Rising++; t.Rising >= divergedRounds {
			advice := "lower the learning rate"
			if !u.cfg.Auto.Outer {
				advice = "remove train.outer_rate and train.outer_momentum, so that the job sets them, or " + advice
			}
			u.warn("its loss is diverging: by round %d it had been far above its best of %.4g for %d rounds; %s", u.books.tally.Rounds, t.BestLoss, t.Rising, advice)
		}
	}
}

// warn tells the user of each kind of trouble once.
func (u *tuner) warn(format string, args ...any) {
	if !slices.Contains(u.kinds, format) {
		u.kinds, u.warnings = append(u.kinds, format), append(u.warnings, fmt.Sprintf(format, args...))
		u.note("warning: "+format, args...)
	}
}
