// Package estimate predicts what a training job will cost in traffic, memory
// and waiting, for trainers that are all alike.
package estimate

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
)

const (
	block = 256 // weights that a codec encodes together
	// efficiency is the part of a link that is left for payload.
	efficiency = 0.95
	// roundTrips is the control traffic of one exchange: a delta is reported,
	// ordered, fetched and summarised, and its update ordered, reported, ordered
	// and fetched.
	roundTrips = 5
	// goal is the utilisation at which no more is suggested.
	goal = 0.95
	// The first weights reach everyone in about startCopies times one transfer, and
	// placing the tasks takes startSeconds.
	startCopies, startSeconds = 1.3, 1.5
	// checkpointShare is the part of the time for which checkpoints are on the links.
	checkpointShare = 0.1

	// These are the stock strategy's.
	waitShare, hidden     = 0.1, 2
	leastSteps, mostSteps = 4, 500
	maxStripes            = 32
)

//go:generate go test -run TestThePlot -update

// widths are the bytes of a block, in a delta and in an update. They are those
// of docs/formats.md, where topk is usually topk/2.
var widths = map[string][2]float64{
	"none": {1024, 1024}, "bf16": {512, 512}, "int8": {260, 260}, "int4": {132, 132}, "topk": {28, 36},
}

// DeltaBytes returns what one trainer sends in a round.
func DeltaBytes(codec string, weights int64) int64 {
	return (weights + block - 1) / block * int64(widths[codec][0])
}

// AssumedSteps is how many batches each trainer takes, if the rows are not known.
const AssumedSteps = 10_000

// Conditions are what a job file does not say.
type Conditions struct {
	Weights             int64
	Step                time.Duration // one batch
	Bandwidth           float64       // of a trainer, in bits a second each way
	AggregatorBandwidth float64       // 0 for a trainer's
	RoundTrip           time.Duration
	Rows                int64 // in the dataset; 0 for a job of AssumedSteps
}

// An Estimate describes a whole job, and one round once it is under way.
type Estimate struct {
	OverallUtilisation float64 `json:"overall_utilisation"`
	TotalSeconds       float64 `json:"total_seconds"`
	StartSeconds       float64 `json:"start_seconds"`
	EndSeconds         float64 `json:"end_seconds"`
	TotalBytes         int64   `json:"total_bytes"`
	Aggregators        int     `json:"aggregators"`

	Utilisation     float64 `json:"utilisation"`
	RoundSeconds    float64 `json:"round_seconds"`
	ComputeSeconds  float64 `json:"compute_seconds"`
	TrainerBytes    int64   `json:"trainer_bytes"` // both directions, like those below
	AggregatorBytes int64   `json:"aggregator_bytes"`
	UpdateBytes     int64   `json:"update_bytes"` // over all trainers
	// TrainerMemory is beyond the model and its own optimizer.
	TrainerMemory    int64 `json:"trainer_memory"`
	AggregatorMemory int64 `json:"aggregator_memory"`
	CheckpointBytes  int64 `json:"checkpoint_bytes"`
}

// Round estimates job, as the stock strategy would run it.
func Round(job jobfile.Job, c Conditions) Estimate {
	t := job.Train
	trainers, aggregators, fragments := float64(job.Workers.Count), float64(t.Aggregators), float64(t.Fragments)
	blocks := math.Ceil(float64(c.Weights) / block)
	delta, update := blocks*widths[t.Codec][0], blocks*widths[t.Codec][1]
	perByte := 8 / efficiency / c.Bandwidth

	// An aggregator's link carries its stripe of every trainer's share.
	load := max(1, trainers/aggregators*c.Bandwidth/cmp.Or(c.AggregatorBandwidth, c.Bandwidth))
	up, down := delta*perByte*load/fragments, update*perByte*load/fragments
	link := max(up, down)
	if job.Spreads() && c.AggregatorBandwidth == 0 && trainers > 1 && delta*(trainers-1)*perByte > 1 {
		// Each uplink carries both its own delta and its stripe of the update.
		aggregators = min(trainers, maxStripes)
		perStripe := perByte / aggregators / fragments
		up, down = delta*perStripe*(trainers-1), update*perStripe*(trainers-1)
		link = up + down
	}
	exchange := up + down + roundTrips*c.RoundTrip.Seconds()

	steps := float64(t.SamplesPerRound) / trainers / float64(job.Data.BatchSize)
	if t.Auto.Length {
		turn := exchange * (1 - waitShare) / waitShare
		if t.Overlap > 0 {
			turn = exchange * hidden / float64(t.Overlap)
		}
		steps = min(max(turn*fragments/c.Step.Seconds(), leastSteps, fragments), mostSteps)
	}
	compute := steps / fragments * c.Step.Seconds()
	turn := max(compute, link, (compute+exchange)/float64(t.Overlap+1))

	model, copies := float64(4*c.Weights), 2.0
	if t.Codec != "none" {
		copies++ // the residual, which a trainer keeps in a file
	}
	e := Estimate{
		Aggregators: int(aggregators),
		Utilisation: compute / turn, RoundSeconds: turn * fragments, ComputeSeconds: compute * fragments,
		TrainerBytes:    int64(delta + update),
		AggregatorBytes: int64((delta + update) * trainers / aggregators),
		UpdateBytes:     int64((delta + update) * trainers),
		TrainerMemory:   int64(2 * model), AggregatorMemory: int64(copies*model/aggregators) + 64e6,
		CheckpointBytes: int64(copies * model),
	}

	rounds := AssumedSteps / steps
	if c.Rows > 0 {
		rounds = float64(c.Rows) * float64(job.Data.Epochs) / float64(job.Data.BatchSize) / trainers / steps
	}
	// The last rows have yet to reach every fragment, and then the model comes home.
	e.StartSeconds, e.EndSeconds = startSeconds+startCopies*model*perByte, (fragments-1)*link+(exchange-link)*float64(min(t.Overlap, 1))+model*perByte
	// A checkpoint holds up the exchanges that share the links with it.
	middle := rounds * e.RoundSeconds * (1 + checkpointShare*(turn-compute)/turn)
	checkpoints := math.Floor(middle / max(t.CheckpointEvery.Seconds(), float64(e.CheckpointBytes)*perByte/checkpointShare))
	e.TotalSeconds = e.StartSeconds + middle + e.EndSeconds
	e.OverallUtilisation = rounds * e.ComputeSeconds / e.TotalSeconds
	e.TotalBytes = int64(min((trainers+1)*model+rounds*float64(e.UpdateBytes)+checkpoints*float64(e.CheckpointBytes), 1<<62))
	return e
}

// A Suggestion is a line for the job's [train] table.
type Suggestion struct {
	Setting     string  `json:"setting"`
	Utilisation float64 `json:"utilisation"` // with this and the suggestions before it
}

// Suggest proposes settings until trainers would hardly wait. Those that cost
// no accuracy come first, and longer rounds last.
func Suggest(job jobfile.Job, c Conditions) []Suggestion {
	suggestions := []Suggestion{}
	t := &job.Train
	try := func(change func() string) {
		before, old := Round(job, c).Utilisation, *t
		if before >= goal {
			return
		}
		setting := change()
		if after := Round(job, c).Utilisation; after > before*1.02 {
			suggestions = append(suggestions, Suggestion{setting, after})
		} else {
			*t = old
		}
	}
	try(func() string {
		t.Codec = "int4"
		return `codec = "int4"`
	})
	try(func() string {
		t.Fragments, t.Overlap = max(t.Fragments, 2), max(t.Overlap, 1)
		return fmt.Sprintf("fragments = %d", t.Fragments)
	})
	try(func() string {
		if Round(job, c).Aggregators > t.Aggregators {
			return "" // the strategy has spread them already
		}
		t.Auto.Aggregators = false
		for most := min(job.Workers.Count, 256); t.Aggregators < most && Round(job, c).Utilisation < goal; t.Aggregators++ {
			if float64(job.Workers.Count)*c.Bandwidth <= float64(t.Aggregators)*cmp.Or(c.AggregatorBandwidth, c.Bandwidth) {
				break // the trainers' own links are now the limit
			}
		}
		return fmt.Sprintf("aggregators = %d", t.Aggregators)
	})
	try(func() string {
		if t.Auto.Length {
			return "" // longer ones than the strategy's would cost more learning than they save time
		}
		for most := 16 * t.SamplesPerRound; t.SamplesPerRound < most && Round(job, c).Utilisation < goal; {
			t.SamplesPerRound *= 2
		}
		return fmt.Sprintf("samples_per_round = %d", t.SamplesPerRound)
	})
	if need := Round(job, c).AggregatorMemory; need > t.AggregatorMemory.Bytes {
		setting := fmt.Sprintf(`aggregator_memory = "%dMiB"`, (need>>26+2)<<6)
		suggestions = append(suggestions, Suggestion{setting, Round(job, c).Utilisation})
	}
	return suggestions
}
