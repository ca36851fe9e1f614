package sdk

import "time"

// An Arbiter decides what a worker sells, and at what price.
type Arbiter interface {
	// Rank returns a decision for each request, the most wanted first. The
	// host makes offers in that order for as long as they fit.
	Rank(worker Worker, requests []Request) ([]Decision, error)
}

// Worker is the machine that an arbiter sells.
type Worker struct {
	Total Resources
	Free  Resources
	Price float64   // the operator's --price, per core-hour
	Now   time.Time // in the host's time zone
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
}

// A Decision answers one request, with a price or with a reason to refuse.
type Decision struct {
	Request   string    // the request's ID
	Price     float64   // per hour
	Resources Resources // what to offer, if more than was asked
	Refusal   string    // if set, no offer is made and the job's owner reads this
}
