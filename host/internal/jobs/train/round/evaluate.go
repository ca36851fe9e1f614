package round

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/means"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// An evaluation is one trainer's work, or in a private run that of every site.
type evaluation struct {
	bridge.Evaluation
	trainer *trainer // who writes out the result
	since   time.Time

	awaited   []*trainer
	begun     []*trainer       // of those, the ones that have scored some rows
	result    bridge.Evaluated // the trainer's
	scores    means.Means      // of all, by their rows
	notFinite []string
}

func (e *evaluation) awaits(t *trainer) bool { return e != nil && slices.Contains(e.awaited, t) }

// occupies reports whether a trainer has begun to score, and not yet ended.
func (e *evaluation) occupies(t *trainer) bool { return e.awaits(t) && slices.Contains(e.begun, t) }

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
	s.drop()
	s.serial++
	s.evaluation = &evaluation{Evaluation: bridge.Evaluation{ID: s.serial, Version: s.schedule.version, Final: final}, trainer: best, since: now}
	for _, t := range s.trainers {
		if t == best || s.cfg.Private && t.phase == working && !t.unscored {
			s.evaluation.awaited = append(s.evaluation.awaited, t)
			s.reorder(&t.participant)
		}
	}
	if s.cfg.SaveScored && !final && !s.archive.slow(now) {
		s.archive.scored = s.schedule.version
	}
	if final && s.archive.slow(now) && !s.cfg.Private {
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
	if tested := len(s.cfg.Test) > 0 || s.cfg.Training.Own; !tested || s.scoredAt < 0 {
		return tested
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

func (s *scorer) drop() {
	if e := s.evaluation; e != nil {
		for _, t := range e.awaited {
			s.reorder(&t.participant)
		}
	}
	s.evaluation = nil
}

// release goes on without a trainer that has left.
func (s *scorer) release(t *trainer, now time.Time) {
	if e := s.evaluation; e != nil && e.trainer == t {
		s.drop()
	} else if e != nil {
		s.evaluated(t, bridge.Evaluated{ID: e.ID}, now)
	}
}

func (s *scorer) evaluated(t *trainer, result bridge.Evaluated, now time.Time) {
	e := s.evaluation
	if !e.awaits(t) || e.ID != result.ID {
		return
	}
	e.awaited, t.movedAt = slices.DeleteFunc(e.awaited, func(other *trainer) bool { return other == t }), now
	t.scoringAt = now // the first release reports nothing sooner
	s.reorder(&t.participant)
	e.scores.Add(result.Metrics, float64(min(max(result.Rows, 1), maxOwnRows)))
	if e.notFinite = append(e.notFinite, result.NotFinite...); t == e.trainer {
		e.result = result
	}
	if len(e.awaited) == 0 {
		s.conclude(e, now)
	}
}

func (s *scorer) conclude(e *evaluation, now time.Time) {
	t, result := e.trainer, e.result
	s.evaluation = nil
	s.scoredAt = min(max(result.Version, e.Version), s.schedule.version)
	s.nextEvaluation = now.Add(evaluationRest * now.Sub(e.since))

	maps.DeleteFunc(s.books.tally.Metrics, func(name string, _ float64) bool {
		return strings.HasPrefix(name, "test_") && len(e.scores)+len(e.notFinite) > 0
	})
	for _, name := range e.notFinite {
		delete(e.scores, name)
	}
	if metrics := e.scores.Values("test_"); len(metrics) > 0 {
		rounds := min(s.scoredAt/s.cfg.Training.Fragments, s.books.tally.Rounds)
		if e.Final {
			rounds = s.books.tally.Rounds
		}
		s.books.plot(Point{Round: rounds, Samples: s.books.samplesAt(rounds), Time: now, Metrics: metrics, Version: s.scoredAt})
		s.effects.Marked = true
	}
	if e.Final && len(e.notFinite) > 0 {
		s.effects.Failure = diverged(e.notFinite)
	} else if still := s.books.tally.Still; e.Final && still > 0 {
		s.effects.Failure = unchanged(still)
	} else if e.Final {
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
