package balancer

import (
	"fmt"
	"time"
)

// Health is what a replica's probes and requests say of it. Only one that is
// Well gets new requests.
type Health int

const (
	Well Health = iota
	Busy        // it has no time for a probe, and has requests that explain why
	Ill         // it may yet recover
	Dead        // it should be replaced
)

const (
	// failGrace is three probes after the first, so that a blip costs no replica.
	failGrace = 3 * probeEvery
	// finishGrace lets a replica that fails its probes finish its replies.
	finishGrace = 30 * time.Second
	// hangGrace lets one finish work for a client that has left.
	hangGrace = 10 * time.Second
)

type outcome int

const (
	passed outcome = iota
	failed         // it answered that it is not well
	silent         // it gave no answer, or said that it is overloaded
	away           // its worker could not be reached, which is for the lease to judge
)

// A finding is a probe's outcome, and what the replica did since the last.
type finding struct {
	outcome
	detail   string
	requests int  // in progress
	answered bool // it began a reply
	unready  bool // it said so, which no reply to a request makes up for
	moved    bool // bytes of a body came or went
}

// A chart turns findings into health. It is pure.
type chart struct {
	stall time.Duration // how long requests that show no progress excuse silence

	unwell time.Time // since when, or zero
	idle   time.Time // since when it has been silent with nothing to do, or zero
	still  time.Time // since when it has been silent with no byte moving, or zero
}

func (c *chart) add(now time.Time, f finding) (_ Health, why string) {
	lasted := func(since *time.Time, holds bool) time.Duration {
		if !holds {
			*since = time.Time{}
			return 0
		} else if since.IsZero() {
			*since = now
		}
		return now.Sub(*since)
	}
	quiet := f.outcome == silent && (!f.answered || f.unready)
	unwell := lasted(&c.unwell, quiet || f.outcome == failed)
	idle := lasted(&c.idle, quiet && f.requests == 0)
	still := lasted(&c.still, quiet && !f.moved)
	switch {
	case f.outcome == failed && (unwell >= finishGrace || unwell >= failGrace && f.requests == 0), idle >= hangGrace:
		return Dead, fmt.Sprintf("%s, and it has not recovered in %v", f.detail, unwell.Round(time.Second))
	case f.requests > 0 && still >= c.stall:
		return Dead, fmt.Sprintf("%s, and its requests have shown no progress for %v; if they can take that long, raise serve.stall", f.detail, c.stall)
	case quiet && f.requests > 0:
		return Busy, f.detail
	case quiet || f.outcome == failed || f.outcome == away:
		return Ill, f.detail
	}
	return Well, ""
}
