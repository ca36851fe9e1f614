package auction

import "time"

// A Pace sizes and spaces one job's successive auctions.
type Pace struct {
	failures int
	boost    float64 // how many times more workers to invite than the estimate suggests
}

// replyBudget is how many replies a scheduler would like at most.
func replyBudget(wanted int) float64 { return float64(max(64, 4*wanted)) }

// Odds returns the part of a network of about that many hosts to invite.
func (p *Pace) Odds(hosts, wanted int) float64 {
	return min(1, max(p.boost, 1)*replyBudget(wanted)/float64(max(hosts, 1)))
}

// Explain reports whether the next request should ask for refusals.
func (p *Pace) Explain() bool { return p.failures > 0 }

// Settled records an auction, and returns how long to wait before the next.
// jitter, from 0 to 1, keeps schedulers that split the workers between them
// from doing so again.
func (p *Pace) Settled(replies, wanted int, filled bool, jitter float64) time.Duration {
	switch {
	case float64(replies) > replyBudget(wanted):
		p.boost /= 2
	case p.Explain() && float64(replies) < replyBudget(wanted)/2:
		// Everyone invited had to answer, so workers are rarer than estimated.
		p.boost = min(max(p.boost, 1)*1.5, 1000)
	}
	if filled {
		p.failures = 0
		return 0
	}
	p.failures++
	return time.Duration((0.25 + jitter) * float64(Window<<min(p.failures-1, 4)))
}
