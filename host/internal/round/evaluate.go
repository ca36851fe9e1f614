package round

import (
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

type evaluation struct {
	bridge.Evaluation
	trainer *trainer
	since   time.Time
}

// requestEvaluation has one trainer score the global weights: the first ones,
// some on the way, and always the last.
func (r *Run) requestEvaluation(now time.Time) {
	final := r.Trained() && r.settled()
	switch {
	case r.resultFrom != nil || r.active == 0:
		return
	case final:
		saved := r.checkpoint.Version == r.version || r.lastTried == r.version
		if !saved || r.evaluation != nil && r.evaluation.Final {
			return
		}
	case r.evaluation != nil || r.began.IsZero() || r.Trained() || !r.evaluationDue(now):
		return
	}
	var best *trainer
	for _, t := range r.trainers {
		if t.active && !t.draining && (best == nil || t.strikes < best.strikes || t.strikes == best.strikes && t.rate > best.rate) {
			best = t
		}
	}
	if best == nil {
		return
	}
	if r.evaluation != nil {
		r.reorder(&r.evaluation.trainer.member)
	}
	r.serial++
	r.evaluation = &evaluation{bridge.Evaluation{ID: r.serial, Version: r.version, Final: final}, best, now}
	r.reorder(&best.member)
}

func (r *Run) evaluationDue(now time.Time) bool {
	if len(r.cfg.Test) == 0 || r.scoredAt < 0 {
		return len(r.cfg.Test) > 0
	}
	every := r.cfg.EvaluateEvery
	if every == 0 {
		if now.Before(r.cadence.nextEvaluation) {
			return false
		}
		every = max(1, int(r.ledger.Total()/r.cfg.SamplesPerRound/10))
	}
	turns := every * r.cfg.Training.Fragments
	return r.version/turns > r.scoredAt/turns
}

func (r *Run) evaluated(t *trainer, result bridge.Evaluated, now time.Time) {
	e := r.evaluation
	if e == nil || e.trainer != t || e.ID != result.ID {
		return
	}
	r.evaluation, t.movedAt = nil, now
	r.reorder(&t.member)
	r.scoredAt = min(max(result.Version, e.Version), r.version)
	r.cadence.nextEvaluation = now.Add(3 * now.Sub(e.since))

	var scores Means
	scores.Add(result.Metrics, 1)
	if metrics := scores.Values("test_"); len(metrics) > 0 {
		rounds := min(r.scoredAt/r.cfg.Training.Fragments, r.tally.Rounds)
		if e.Final {
			rounds = r.tally.Rounds
		}
		r.plot(Point{Round: rounds, Samples: r.samplesAt(rounds), Time: now, Metrics: metrics})
	}
	if e.Final {
		files := map[string]bridge.Blob{}
		for name, blob := range result.Files {
			files[name] = heldBy(blob, t.worker)
		}
		r.resultFrom, r.effects.Result = t, &Result{t.id, files}
	}
}

// samplesAt returns how many samples had been counted after a round.
func (r *Run) samplesAt(round int) int64 {
	for i := len(r.tally.History) - 1; i >= 0; i-- {
		if p := r.tally.History[i]; p.Round == round {
			return p.Samples
		}
	}
	return 0
}
