package round

import (
	"fmt"
	"time"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	// hiccup is a silence too short to say anything about a trainer's speed.
	hiccup = 200 * time.Millisecond
	// retryAfter is how many turns a trainer sits without samples before its
	// speed counts as unknown, which gets it measured again.
	retryAfter = 8
	// quietBatches is a silence that the spacing of reports does not explain.
	quietBatches = 3
	// A plan is revised after a third of what is left, so that its errors shrink
	// towards the end, but near the end of a long turn no more than maxRevisions
	// times in as long again. A gain below a hundredth of the turn is noise.
	revisionShare, maxRevisions, leastGain = 3, 32, 100
)

// A Plan asks the strategy to share out one turn.
type Plan struct {
	Round sdk.Round

	turn  *turn
	parts []*part // in the order of Round.Trainers
}

// pace is what is known of a trainer's speed.
type pace struct {
	turn     int   // the one that it last reported
	done     int64 // its samples in that turn
	rate     float64
	upload   time.Duration
	download time.Duration
	idle     int     // turns in a row without samples
	planned  float64 // its part of the last plan, where 1 is an equal share
	hasPlan  bool

	busy       float64
	scored     int64
	scoringAt  time.Time // when it was last seen to score
	reportedAt time.Time
	lap        lap
}

func smooth(old, sample time.Duration) time.Duration {
	if old == 0 {
		return sample
	}
	return (old + sample) / 2
}

func (s *schedule) measure(t *trainer, report bridge.Report, now time.Time) {
	said := report.Trainer
	if said.Turn != t.turn || said.Done != t.done || said.Scored != t.scored || report.Version != t.version || t.phase < loading && said.Stint == t.stint {
		t.movedAt = now
	}
	if said.Scored != t.scored {
		t.scoringAt = now
	}
	if report.Version == s.version && t.version == s.version-1 && s.publishedAt.After(t.scoringAt) {
		t.download = smooth(t.download, now.Sub(s.publishedAt))
	}
	t.turn, t.done, t.scored = said.Turn, max(said.Done, 0), said.Scored
	if finite(said.Rate) && said.Rate > 0 {
		t.rate = min(max(said.Rate, 1e-6), 1e12)
	}
	if p := t.part(said.Turn); p != nil && p.beganAt.IsZero() && said.Stint == t.stint {
		p.beganAt = now
	}
}

func (r *roster) batchTime(t *trainer) time.Duration {
	if t.rate == 0 {
		return 0
	}
	return seconds(float64(r.cfg.Training.BatchSize) / t.rate)
}

func seconds(s float64) time.Duration { return time.Duration(min(s, 1e8) * float64(time.Second)) }

// deal shares out a turn that is not live in the proportions of the last plan,
// which is all that there is to go by when the strategy fails.
func (s *schedule) deal(t *turn) {
	var held int64
	var sum float64
	weights := make([]float64, len(t.parts))
	for i, p := range t.parts {
		held += p.lot.Rows
		if tr := p.trainer; tr.hasPlan && !tr.draining {
			weights[i] = max(tr.planned, 1e-9)
		} else if !tr.draining {
			weights[i] = 1
		}
		sum += weights[i]
	}
	t.before, t.total = s.ledger.Used()+s.ledger.Assigned()-held, s.target(t.number, held)
	if s.cfg.Private {
		s.dealBySite(t, held)
		return
	} else if sum == 0 {
		t.total, sum = 0, 1
	}
	batch := s.cfg.Training.BatchSize
	shares := make([]int64, len(t.parts))
	var reached float64
	var dealt int64
	for i, w := range weights {
		upTo := t.total
		if reached += w; reached < sum {
			upTo = min(upTo, int64(reached/sum*float64(t.total)/float64(batch)+0.5)*batch)
		}
		shares[i], dealt = upTo-dealt, upTo
	}
	s.apply(t.parts, shares)
}

// apply shrinks before it grows, so that the rows are there to grow into.
func (s *schedule) apply(parts []*part, shares []int64) {
	for i, p := range parts {
		if shares[i] < p.quota {
			s.allot(p, shares[i])
		}
	}
	for i, p := range parts {
		s.allot(p, shares[i])
	}
}

// revise asks again about the turns in progress, more often as they near
// their end.
func (s *schedule) revise(now time.Time) {
	for _, t := range s.open {
		if t.live && !now.Before(t.reviseAt) {
			s.requestPlan(t, now)
		}
	}
}

func (s *schedule) requestPlan(t *turn, now time.Time) {
	plan := &Plan{turn: t, Round: sdk.Round{BatchSize: s.cfg.Training.BatchSize}}
	measured := 0
	for _, p := range t.parts {
		if p.sent == nil && !p.trainer.draining {
			view := s.view(p, now)
			if view.Rate > 0 {
				measured++
			}
			plan.parts, plan.Round.Trainers = append(plan.parts, p), append(plan.Round.Trainers, view)
			plan.Round.Samples += max(p.quota, view.Done)
		}
	}
	if len(plan.parts) < 2 || measured == 0 || plan.Round.Samples == 0 || s.resting() || s.cfg.Private {
		return
	}
	t.plan, s.effects.Plans = plan, append(s.effects.Plans, *plan)
	left := plan.finish(func(i int) int64 { return plan.parts[i].quota })
	elapsed := now.Sub(latest(t.liveAt, s.closedAt))
	t.reviseAt = now.Add(max(min(left/revisionShare, elapsed+TickEvery), elapsed/maxRevisions))
}

func (s *schedule) view(p *part, now time.Time) sdk.Trainer {
	t := p.trainer
	view := sdk.Trainer{ID: t.worker, Rate: t.rate}
	if t.idle >= retryAfter {
		view.Rate = 0
	}
	var ahead int64 // samples that it must do before it gets to this turn
	working := false
	for _, q := range t.parts {
		if q.sent != nil || !q.turn.live || q.turn.number > p.turn.number {
			continue
		}
		working = true
		done := int64(0)
		if q.turn.number == t.turn && !q.beganAt.IsZero() {
			done = min(t.done, q.lot.Rows)
		}
		if q == p {
			view.Done = done
		} else {
			ahead += max(q.quota-done, 0)
		}
	}
	// A trainer that has gone quiet is at most as fast as that silence allows.
	if silence := now.Sub(t.movedAt); working && !p.beganAt.IsZero() && silence > hiccup+quietBatches*s.batchTime(t) {
		view.Rate = float64(s.cfg.Training.BatchSize) / silence.Seconds()
	}
	if s.cfg.Overlap > 0 {
		// The exchange is hidden behind the next turn, so only computing counts.
		if view.Rate > 0 && p.turn.live {
			view.Wait = seconds(float64(ahead) / view.Rate)
		}
		return view
	}
	view.Transfer = t.upload
	if !p.turn.live {
		view.Wait = t.download
	} else if p.beganAt.IsZero() {
		view.Wait = max(t.download-now.Sub(p.turn.liveAt), 0)
	}
	return view
}

// finish returns when the last measured trainer would be done with those shares.
func (p *Plan) finish(share func(int) int64) (last time.Duration) {
	for i, t := range p.Round.Trainers {
		if t.Rate > 0 && share(i) > 0 {
			last = max(last, t.Wait+seconds(float64(max(share(i)-t.Done, 0))/t.Rate)+t.Transfer)
		}
	}
	return last
}

// Planned takes in the strategy's answer, unless events have overtaken it. An
// answer that breaks the rules is an error, and changes nothing.
func (r *Run) Planned(plan Plan, shares []int64, now time.Time) error {
	return r.schedule.replan(plan, shares, now)
}

func (s *schedule) replan(plan Plan, shares []int64, now time.Time) error {
	if err := plan.check(shares); err != nil {
		return err
	}
	t := plan.turn
	if t.plan == nil || &t.plan.parts[0] != &plan.parts[0] || !s.isOpen(t) || s.resting() {
		return nil
	}
	t.plan = nil
	var extra int64
	for i, p := range plan.parts {
		if p.trainer.draining {
			return nil
		}
		extra += max(shares[i]-p.lot.Rows, 0)
	}
	if !t.live {
		for i, p := range plan.parts {
			p.trainer.planned = float64(shares[i]) * float64(len(shares)) / float64(plan.Round.Samples)
			p.trainer.hasPlan = true
		}
		s.apply(plan.parts, shares)
		return nil
	}
	// Near the end of the data there may be no rows to
	// give the fast trainers, and cutting the slow ones would only add a turn.
	gain := plan.finish(func(i int) int64 { return plan.parts[i].quota }) - plan.finish(func(i int) int64 { return shares[i] })
	if gain > max(TickEvery/2, now.Sub(latest(t.liveAt, s.closedAt))/leastGain) && extra <= s.ledger.Available() {
		s.apply(plan.parts, shares)
	}
	return nil
}

func (s *schedule) isOpen(t *turn) bool {
	i := t.number - s.closed
	return i >= 0 && i < len(s.open) && s.open[i] == t
}

func (p *Plan) check(shares []int64) error {
	if len(shares) != len(p.parts) {
		return fmt.Errorf("it gave %d shares for %d trainers", len(shares), len(p.parts))
	}
	var sum int64
	for i, share := range shares {
		if share < p.Round.Trainers[i].Done || share > p.Round.Samples {
			return fmt.Errorf("it gave %d of %d samples to a trainer that has done %d", share, p.Round.Samples, p.Round.Trainers[i].Done)
		}
		sum += share
	}
	if sum != p.Round.Samples {
		return fmt.Errorf("its shares add up to %d samples, not %d", sum, p.Round.Samples)
	}
	return nil
}
