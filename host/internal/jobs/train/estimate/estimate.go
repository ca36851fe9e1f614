// Package estimate predicts what a training job will cost in traffic, memory
// and waiting, for trainers that are all alike.
package estimate

import (
	"fmt"
	"math"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobfile"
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
)

//go:generate go test -run TestThePlot -update

// widths are the bytes of a block, in a delta and in an update. They are those
// of docs/formats.md.
var widths = map[string][2]float64{
	"none": {1024, 1024}, "bf16": {512, 512}, "int8": {260, 260}, "int4": {132, 132}, "topk": {22, 40},
}

// Conditions are what a job file does not say.
type Conditions struct {
	Weights             int64
	Step                time.Duration // one batch
	Bandwidth           float64       // of a trainer, in bits a second each way
	AggregatorBandwidth float64
	RoundTrip           time.Duration
}

// An Estimate describes one round, once a run is under way.
type Estimate struct {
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

// Round estimates a round of job.
func Round(job jobfile.Job, c Conditions) Estimate {
	t := job.Train
	trainers, aggregators, fragments := float64(job.Workers.Count), float64(t.Aggregators), float64(t.Fragments)
	blocks := math.Ceil(float64(c.Weights) / block)
	delta, update := blocks*widths[t.Codec][0], blocks*widths[t.Codec][1]

	// An aggregator's link carries its stripe of every trainer's share.
	perByte := 8 / efficiency * max(1/c.Bandwidth, trainers/aggregators/c.AggregatorBandwidth) / fragments
	up, down := delta*perByte, update*perByte
	compute := float64(t.SamplesPerRound) / fragments / trainers / float64(job.Data.BatchSize) * c.Step.Seconds()
	exchange := up + down + roundTrips*c.RoundTrip.Seconds()
	turn := max(compute, up, down, (compute+exchange)/float64(t.Overlap+1))

	model, copies := float64(4*c.Weights), 2.0
	if t.Codec != "none" {
		copies++ // the residual, which a trainer keeps in a file
	}
	return Estimate{
		Utilisation: compute / turn, RoundSeconds: turn * fragments, ComputeSeconds: compute * fragments,
		TrainerBytes:    int64(delta + update),
		AggregatorBytes: int64((delta + update) * trainers / aggregators),
		UpdateBytes:     int64((delta + update) * trainers),
		TrainerMemory:   int64(2 * model), AggregatorMemory: int64(copies*model/aggregators) + 64e6,
		CheckpointBytes: int64(copies * model),
	}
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
		for most := min(job.Workers.Count, 256); t.Aggregators < most && Round(job, c).Utilisation < goal; t.Aggregators++ {
			if float64(job.Workers.Count)*c.Bandwidth <= float64(t.Aggregators)*c.AggregatorBandwidth {
				break // the trainers' own links are now the limit
			}
		}
		return fmt.Sprintf("aggregators = %d", t.Aggregators)
	})
	try(func() string {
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
