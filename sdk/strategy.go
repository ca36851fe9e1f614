package sdk

import "time"

// A Strategy advises a scheduler.
type Strategy interface {
	// Choose returns the ids of the offers to accept, best first, and at most
	// need.Count of them.
	Choose(need Need, offers []Offer) ([]string, error)

	// Share returns how many samples each trainer takes in a round, in the
	// order of round.Trainers. None is below what its trainer has done. They
	// add up to round.Samples, or to what is done if that is more.
	Share(round Round) ([]int64, error)
}

// A Role is what a worker does for a job.
type Role string

// The roles of a job's workers.
const (
	RoleTrainer    Role = "trainer"
	RoleAggregator Role = "aggregator"
	RoleTask       Role = "task"
	RoleReplica    Role = "replica"
)

// Need is what a job is looking for.
type Need struct {
	Job       string
	Role      Role
	Count     int
	Resources Resources // on each worker
}

// An Offer is one worker's answer to a Need. It covers the need, and its price
// is one that the job can pay.
type Offer struct {
	ID        string
	Worker    string  // peer id
	Price     float64 // per hour
	Resources Resources
	Load      float64 // the part of the worker that other leases hold, from 0 to 1
}

// Round is the work between two exchanges of weights, and who is there to do it.
type Round struct {
	Samples   int64
	BatchSize int64
	Trainers  []Trainer
}

// Trainer is what a scheduler has measured of one trainer.
type Trainer struct {
	ID       string
	Rate     float64       // samples a second; 0 until it is known
	Done     int64         // samples of this round already trained
	Wait     time.Duration // until it can work on this round
	Transfer time.Duration // from its last sample until its update has arrived
}
