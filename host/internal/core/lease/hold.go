package lease

import "time"

const (
	renewEvery = Period / 3
	retryEvery = Period / 20
)

// A Hold is a scheduler's view of one lease. It counts from the moment that a
// renewal was sent, so it never believes in a lease that the worker has ended.
type Hold struct {
	expires, due time.Time
}

// NewHold returns the hold on a lease whose acceptance was sent at the given time.
func NewHold(sent time.Time) Hold {
	return Hold{sent.Add(Period), sent.Add(renewEvery)}
}

// Renewed records that the worker granted the renewal sent at the given time.
func (h *Hold) Renewed(sent time.Time) {
	if sent.Add(Period).After(h.expires) {
		*h = NewHold(sent)
	}
}

// Failed records that a renewal got no answer.
func (h *Hold) Failed(now time.Time) { h.due = now.Add(retryEvery) }

// Due returns when to renew next.
func (h *Hold) Due() time.Time { return h.due }

// Patience returns how long to wait for the answer to a renewal sent now.
func (h *Hold) Patience(now time.Time) time.Duration { return min(renewEvery, h.expires.Sub(now)) }

// Lost reports whether the lease must be taken as over.
func (h *Hold) Lost(now time.Time) bool { return !now.Before(h.expires) }
