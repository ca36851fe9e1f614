package round

import (
	"fmt"
	"slices"
	"strings"
)

// A run that has changed nothing fails once that many batches, and a twentieth
// of it, are behind it. A warm-up may begin with some at a rate of 0.
const stillBatches, stillShare = 256, 20

// watchWeights fails a run whose deltas have all been zero. It had counted that
// many samples before the turn.
func (b *books) watchWeights(t *turn, before int64) {
	still, s := &b.tally.Still, b.schedule
	if *still != before {
		return
	} else if slices.ContainsFunc(t.parts, func(p *part) bool { return p.weight > 0 && p.norm() > 0 }) {
		*still = -1
		return
	}
	*still = s.ledger.Used()
	if s.trained() || *still >= max(stillBatches*b.cfg.Training.BatchSize, s.ledger.Total()/stillShare) {
		b.effects.Failure = unchanged(*still)
	}
}

const soDiverged = "so training has diverged; lower the learning rate, or clip the gradients"

// maxLost is more losses in a row that are not finite than bad batches explain.
const maxLost = 64

// watchLosses fails a run that has diverged. A script that skips those steps sends
// deltas that look sound, and may have no test split to show it.
func (b *books) watchLosses(t *turn) {
	all, sound := &b.tally.Lost, false
	for _, p := range t.parts {
		lost := min(max(p.sent.Lost, 0), maxLost)
		*all, p.trainer.lost = *all+lost, p.trainer.lost+lost
		if _, finite := p.sent.Metrics["loss"]; lost == 0 && (finite || slices.Contains(p.sent.NotFinite, "loss")) {
			sound, p.trainer.lost = true, 0
		}
	}
	if sound {
		*all = 0
	} else if *all >= maxLost {
		b.effects.Failure = fmt.Sprintf("its last %d losses were not finite numbers, %s", maxLost, soDiverged)
	}
}

// lostAlone reports whether a trainer learns nothing from weights that serve the others.
func (b *books) lostAlone(t *trainer) bool {
	return t.lost >= maxLost && b.tally.Lost == 0
}

func unchanged(samples int64) string {
	return fmt.Sprintf("%d samples have changed no weight; check that the script calls backward() and optimizer.step() "+
		"inside its loop, on the very model that it gave to join, with a learning rate above 0", samples)
}

// FailedLate takes in the error of a script whose work was done. It may have meant to train on.
func (r *Run) FailedLate(gist string) {
	r.tuner.warn("a script failed after its last batch: %s", gist)
}

func diverged(names []string) string {
	return fmt.Sprintf("its final test_%.200s is not a finite number, %s", strings.Join(names, ", test_"), soDiverged)
}
