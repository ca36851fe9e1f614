package round

import (
	"slices"
	"time"
)

// timedTurns is the least number of turns whose median is a timing, so that one hiccup changes nothing.
const timedTurns = 3

// A stopwatch times what an exchange costs. It leaves out scoring and, without
// streaming, the wait for other trainers: longer rounds would save neither, and learn less.
type stopwatch struct {
	// These are of the last turns. A merge lasts until the update is out, and its download is known a turn later.
	merges, downloads, pauses []time.Duration
}

func (w *stopwatch) exchange() time.Duration { return median(w.merges) + median(w.downloads) }
func (w *stopwatch) pause() time.Duration    { return median(w.pauses) }

// A lap begins when a trainer ends a turn.
type lap struct {
	turn, stint int
	at          time.Time
	busy        float64
}

// endLap returns how long t has not computed for since it ended the turn before, or 0 if that says nothing.
func (t *trainer) endLap(turn int, busy float64, now time.Time) time.Duration {
	last := t.lap
	t.lap = lap{turn, t.stint, now, busy}
	if last.turn != turn-1 || last.stint != t.stint || t.scoringAt.After(last.at) || !finite(busy) {
		return 0
	}
	return max(now.Sub(last.at)-seconds(max(busy-last.busy, 0)), 1)
}

// beginExchange dates the exchange of a turn that closes now. It began with the last
// delta, and later by as long as the turn stood still for a trainer that never came.
func (t *turn) beginExchange(overlap int, now time.Time) {
	var sentAt, fitAt time.Time
	for _, p := range t.parts {
		sentAt, fitAt = latest(sentAt, p.sentAt), latest(fitAt, p.fitAt)
	}
	t.exchangeAt = now.Add(-fitAt.Sub(sentAt))
	if overlap == 0 { // all have been waiting until then
		for _, p := range t.parts {
			p.trainer.lap.at = t.exchangeAt
		}
	}
}

// published times a turn whose update is out. A timing covers at least a round.
func (w *stopwatch) published(t *turn, fragments int, now time.Time) {
	keep := func(last []time.Duration, d time.Duration) []time.Duration {
		return append(last[max(len(last)+1-max(timedTurns, fragments), 0):], d)
	}
	var downloads, pauses []time.Duration
	for _, p := range t.parts {
		if p.trainer.download > 0 {
			downloads = append(downloads, p.trainer.download)
		}
		if p.pause > 0 && p.sent.Samples > 0 {
			pauses = append(pauses, p.pause)
		}
	}
	if len(t.parts) > 0 {
		w.merges = keep(w.merges, now.Sub(t.exchangeAt))
	}
	if len(downloads) > 0 {
		w.downloads = keep(w.downloads, median(downloads))
	}
	if len(pauses) > 0 {
		w.pauses = keep(w.pauses, median(pauses))
	}
}

// median returns the lower of the middle two.
func median[T time.Duration | float64](values []T) T {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[(len(values)-1)/2]
}
