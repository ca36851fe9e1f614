package round

import (
	"time"

	"github.com/hypha-host/hypha/host/internal/base/means"
	"github.com/hypha-host/hypha/sdk/bridge"
)

type evaluation struct {
	bridge.Evaluation
	trainer *trainer
	since   time.Time
}

// By default a run is scored about ten times, enough to draw a curve, and a
// trainer spends at most a quarter of its time on that.
const evaluations, evaluationRest = 10, 3

// A scorer has the global weights scored, and in the end written out.
type scorer struct {
	*roster
	schedule *schedule
	books    *books
	archive  *archive

	serial         int // numbers the evaluations
	nextEvaluation time.Time
	scoring
}

// scoring is what a generation takes with it.
type scoring struct {
	evaluation *evaluation
	scoredAt   int // the version of the last, or -1
	resultFrom *trainer
	// The mirrors write out the last weights too, so that no one uplink carries all of the result.
	mirror  bridge.Evaluation
	mirrors []*trainer
}

// requestEvaluation has one trainer score the global weights: the first ones,
// some on the way, and always the last.
func (s *scorer) requestEvaluation(now time.Time) {
	final := s.schedule.trained() && s.schedule.settled()
	switch {
	case s.resultFrom != nil || s.active == 0:
		return
	case final:
		saved := s.archive.checkpoint.Version == s.schedule.version || s.archive.lastTried == s.schedule.version
		if !saved && !s.archive.racing(now) || s.evaluation != nil && s.evaluation.Final {
			return
		} else if !saved && s.archive.stored {
			s.archive.committing, s.archive.next = nil, nil
		}
	case s.evaluation != nil || s.schedule.began.IsZero() || s.schedule.trained() || !s.evaluationDue(now):
		return
	}
	var best *trainer
	for _, t := range s.trainers {
		if t.phase == working && !t.draining && (best == nil || t.strikes < best.strikes || t.strikes == best.strikes && t.rate > best.rate) {
			best = t
		}
	}
	if best == nil || best.unscored && !final {
		return
	}
	if s.evaluation != nil {
		s.reorder(&s.evaluation.trainer.participant)
	}
	s.serial++
	s.evaluation = &evaluation{bridge.Evaluation{ID: s.serial, Version: s.schedule.version, Final: final}, best, now}
	s.reorder(&best.participant)
	if s.cfg.SaveScored && !final && !s.archive.slow(now) {
		s.archive.scored = s.schedule.version
	}
	if final && s.archive.slow(now) {
		s.mirror, s.mirrors = bridge.Evaluation{ID: s.serial, Version: s.schedule.version, Mirror: true}, nil
		for _, t := range s.trainers {
			if t != best && t.phase == working && t.modern() && len(s.mirrors) < maxHolders-1 {
				s.mirrors = append(s.mirrors, t)
				s.reorder(&t.participant)
			}
		}
	}
}

func (s *scorer) evaluationDue(now time.Time) bool {
	if len(s.cfg.Test) == 0 || s.scoredAt < 0 {
		return len(s.cfg.Test) > 0
	}
	every := s.cfg.EvaluateEvery
	if every == 0 {
		if now.Before(s.nextEvaluation) {
			return false
		}
		every = max(1, int(s.schedule.ledger.Total()/s.cfg.SamplesPerRound/evaluations))
	}
	turns := every * s.cfg.Training.Fragments
	return s.schedule.version/turns > s.scoredAt/turns
}

func (s *scorer) evaluated(t *trainer, result bridge.Evaluated, now time.Time) {
	e := s.evaluation
	if e == nil || e.trainer != t || e.ID != result.ID {
		return
	}
	s.evaluation, t.movedAt = nil, now
	s.reorder(&t.participant)
	s.scoredAt = min(max(result.Version, e.Version), s.schedule.version)
	s.nextEvaluation = now.Add(evaluationRest * now.Sub(e.since))

	var scores means.Means
	scores.Add(result.Metrics, 1)
	if metrics := scores.Values("test_"); len(metrics) > 0 {
		rounds := min(s.scoredAt/s.cfg.Training.Fragments, s.books.tally.Rounds)
		if e.Final {
			rounds = s.books.tally.Rounds
		}
		s.books.plot(Point{Round: rounds, Samples: s.books.samplesAt(rounds), Time: now, Metrics: metrics, Version: s.scoredAt})
		s.effects.Marked = true
	}
	if e.Final {
		files := map[string]bridge.Blob{}
		for name, blob := range result.Files {
			files[name] = heldBy(blob, t.worker)
		}
		s.resultFrom, s.effects.Result = t, &Result{Participant: t.id, Files: files}
		for _, m := range s.mirrors {
			s.effects.Result.Mirrors = append(s.effects.Result.Mirrors, m.worker)
		}
	}
}

// samplesAt returns how many samples had been counted after a round.
func (b *books) samplesAt(round int) int64 {
	for i := len(b.tally.History) - 1; i >= 0; i-- {
		if p := b.tally.History[i]; p.Round == round {
			return p.Samples
		}
	}
	return 0
}
