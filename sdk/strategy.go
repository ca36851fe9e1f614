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

// A Pacer is a Strategy that also sets the length of rounds, for the jobs that
// leave out train.samples_per_round. Without one, a round is 50 batches a trainer.
type Pacer interface {
	// Length returns how many samples the next rounds should have.
	Length(Timing) (int64, error)
}

// Timing is what a scheduler has measured of a run's last rounds.
type Timing struct {
	Samples   int64 // in a round so far
	Left      int64 // in the run
	BatchSize int64
	Trainers  int
	// These three are 0 while they are unknown, and leave out the time spent scoring.
	Rate     float64       // samples a second, of all trainers together
	Exchange time.Duration // from when a turn's last delta is encoded until a trainer has the update
	Pause    time.Duration // for which a trainer does not compute in each turn; only with Overlap does that include waiting for the others
	// A round is Fragments turns, and trainers may work Overlap turns ahead of an exchange.
	Fragments, Overlap int

	Settings string // as in a Need
}

// A Spreader is a Strategy that also places aggregators, for the jobs that leave
// out train.aggregators. Without one, a job has a single aggregator.
type Spreader interface {
	// Spread returns the workers, among links, that should each aggregate a stripe
	// of the model. With fewer than two, the job keeps its single aggregator.
	// bytes is what one trainer sends in a round.
	Spread(bytes int64, links []Link) ([]string, error)
}

// A Link is what a scheduler has measured of one worker's connection.
type Link struct {
	Worker    string
	Uplink    float64 // bytes a second; 0 if unknown
	Relayed   bool
	RoundTrip time.Duration // in an offer's Profile; 0 if unknown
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

// Auxiliary reports whether a role only serves a job's other workers. It is
// small, gets no more than it asks, and may share their machines.
func (r Role) Auxiliary() bool { return r == RoleAggregator }

// Need is what a job is looking for.
type Need struct {
	Job       string
	Role      Role
	Count     int
	Resources Resources // on each worker
	Settings  string    // the job's table [strategy], as a JSON object
}

// An Offer is one worker's answer to a Need. It covers the need, and its price
// is one that the job can pay.
type Offer struct {
	ID        string
	Worker    string  // peer id
	Price     float64 // per hour
	Resources Resources
	Load      float64  // the part of the worker that other leases hold, from 0 to 1
	Profile   *Profile // never nil in a call from a host
}

// A Profile is what a scheduler knows of the worker behind an offer.
type Profile struct {
	Name     string            // empty unless it counts for access, as in a Request
	Labels   map[string]string // its own claim
	GPUModel string            // of the devices on offer
	Link     Link
	// Failures counts its tasks that have failed and its leases that were lost,
	// in any job since the scheduler started. A lease that its owner ended is neither.
	Failures int
}

// Round is the work between two exchanges of weights, and who is there to do it.
type Round struct {
	Samples   int64
	BatchSize int64
	Trainers  []Trainer
	Settings  string // as in a Need
}

// Trainer is what a scheduler has measured of one trainer.
type Trainer struct {
	ID       string
	Rate     float64       // samples a second; 0 until it is known
	Done     int64         // samples of this round already trained
	Wait     time.Duration // until it can work on this round
	Transfer time.Duration // from its last sample until its update has arrived
}
