package auction

import (
	"cmp"
	"time"
)

// A Pace sizes and spaces one job's successive auctions.
type Pace struct {
	failures int
	odds     float64 // of the last request
	workers  float64 // in the network, going by their replies; 0 until those say
	again    []uint32
}

// replyBudget is how many replies a scheduler would like.
func replyBudget(wanted int) float64 { return float64(max(64, 4*wanted)) }

// Odds returns the part of a network of about that many hosts to invite.
func (p *Pace) Odds(hosts, wanted int) float64 {
	p.odds = min(1, replyBudget(wanted)/cmp.Or(p.workers, float64(max(hosts, 1))))
	return p.odds
}

// Explain reports whether the next request should ask for refusals.
func (p *Pace) Explain() bool { return p.failures > 0 }

// Recall notes the workers that suited an auction which fell short. Were each
// request to invite a fresh sample, a job that fits only a few workers of a
// large network would never hear from them all at once.
func (p *Pace) Recall(o Outcome) {
	p.again = nil
	for _, worker := range o.suited {
		p.again = append(p.again, tag(worker))
	}
}

// Again returns the next request's Again.
func (p *Pace) Again() []uint32 { return p.again }

// Settled records an auction, and returns how long to wait before the next.
// jitter, from 0 to 1, keeps schedulers that split the workers between them
// from doing so again.
func (p *Pace) Settled(replies, wanted int, filled bool, jitter float64) time.Duration {
	// Unless all who were invited had to answer, few replies say nothing. Even
	// then some may have been late, so the estimate falls only by steps.
	if budget := replyBudget(wanted); p.odds > 0 && (p.Explain() || float64(replies) > budget) {
		p.workers = max(float64(replies), budget/1.5) / p.odds
	}
	if filled {
		p.failures = 0
		return 0
	}
	p.failures++
	return time.Duration((0.25 + jitter) * float64(Window<<min(p.failures-1, 4)))
}
