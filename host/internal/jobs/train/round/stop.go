package round

import "time"

// Stop ends training early, as a success. Trainers hand in what they have done,
// and the run then ends as if its rows had run out. One that has counted no row
// first does, since untrained weights are never a result.
func (r *Run) Stop(now time.Time) {
	r.stopped = true
	r.advance(now)
}

// Stopped reports whether Stop has been called.
func (r *Run) Stopped() bool { return r.stopped }

func (s *schedule) stopping() bool { return s.stopped && s.ledger.Used() > 0 }

// resting reports whether the run should hand out no new rows.
func (s *schedule) resting() bool { return s.paused() || s.stopping() }

// windDown has the trainers of a run that is stopping end their turns where they stand.
func (s *schedule) windDown() {
	if s.stopping() {
		for _, t := range s.trainers {
			s.wrapUp(t)
		}
	}
}

// stoppedShort reports whether a run that is stopping has no row left in anyone's hands.
func (s *schedule) stoppedShort() bool {
	return s.stopping() && s.ledger.Assigned() == s.carried()
}
