package sdk

import "time"

// An Arbiter decides what a worker sells, and at what price.
type Arbiter interface {
	// Rank returns a decision for each request, the most wanted first. The
	// host makes offers in that order for as long as they fit.
	Rank(worker Worker, requests []Request) ([]Decision, error)
}

// An Evictor is an Arbiter that also ends leases.
type Evictor interface {
	// Evict is called every few seconds while leases run, and before Rank with
	// the requests that do not fit in what is free. A request for which it makes
	// enough room goes on to Rank.
	Evict(worker Worker, waiting []Request) ([]Eviction, error)
}

// An Eviction ends a lease. Its task drains, and does not count as failed.
type Eviction struct {
	Lease  string // its ID
	Reason string // the job's owner reads this
	// Request, if set, is the ID of a waiting one. The lease then ends only once
	// the offer for that is accepted, and never for a job that it has displaced.
	Request string
}

// Worker is the machine that an arbiter sells.
type Worker struct {
	Total Resources
	Free  Resources
	Price float64   // the operator's --price, per core-hour
	Now   time.Time // in the host's time zone

	Lent *Lent // never nil in a call from a host

	// OwnLoad is how many cores the owner's own programs use: all but the host
	// and its tasks. Quiet is how long that has been under half a core.
	OwnLoad float64
	Quiet   time.Duration
}

// Lent is who uses a worker, and who has of late.
type Lent struct {
	Leases []Lease
	Use    map[string]Use // by the scheduler's peer id
}

// A Lease is a part of a worker that a job holds.
type Lease struct {
	ID            string
	Scheduler     string // peer id
	SchedulerName string // as in a Request
	Job           string // the job's name
	Role          Role
	Resources     Resources
	Price         float64 // per hour
	Started       time.Time
	Draining      bool // it has been ended already
}

// Use is what one scheduler has leased, in core-hours.
type Use struct {
	Today float64 // since local midnight
	Week  float64 // in the last seven days
}

// A Request asks a worker to take one role in a job.
type Request struct {
	ID        string
	Scheduler string // peer id
	Job       string // the job's name
	Role      Role
	Executor  string
	Resources Resources
	Bid       float64 // per hour

	// SchedulerName is empty unless it counts for access: among members, only a
	// name that an invitation gave does.
	SchedulerName string
}

// A Decision answers one request, with a price or with a reason to refuse.
type Decision struct {
	Request   string    // the request's ID
	Price     float64   // per hour
	Resources Resources // what to offer, if more than was asked
	Refusal   string    // if set, no offer is made and the job's owner reads this
}
