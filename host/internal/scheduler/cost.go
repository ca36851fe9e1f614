package scheduler

import (
	"time"

	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
)

// costEvery is how much of a job's cost a killed scheduler may forget.
const costEvery = time.Minute

// A meter runs while a job holds leases.
type meter struct {
	leases      int
	price       float64 // of them all, per hour
	read, saved time.Time
}

// accrue adds the time since the last step to the job's cost, and takes in who has come and gone.
func (e *Execution) accrue(effects crew.Effects, now time.Time) {
	m := &e.meter
	e.Cost = e.cost(now)
	m.read = now
	for _, p := range effects.Hired {
		m.leases, m.price = m.leases+1, m.price+p.Price
	}
	for _, p := range effects.Released {
		m.leases, m.price = m.leases-1, m.price-p.Price
	}
	if m.leases == 0 {
		m.price = 0 // whatever rounding has left
	}
	if m.price > 0 && now.Sub(m.saved) >= costEvery {
		m.saved = now
		_ = e.save() // the next one makes up for it
	}
}

func (e *Execution) cost(now time.Time) float64 {
	return e.Cost + e.meter.price*now.Sub(e.meter.read).Hours()
}
