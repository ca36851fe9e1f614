package standin

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

// A Slice is a published file of rows.
type Slice struct {
	Blob bridge.Blob
	Rows int64
}

// Slices publishes a dataset, given the bytes of each of its tensors.
func (n *Network) Slices(data bridge.Data, rows, perSlice int, tensors ...[]byte) (all []Slice) {
	for lo := 0; lo < rows; lo += perSlice {
		hi := min(lo+perSlice, rows)
		var infos []safetensors.Info
		var parts [][]byte
		for i, t := range data.Tensors {
			infos = append(infos, safetensors.Info{Name: t.Name, DType: safetensors.DType(t.DType), Shape: append([]int{hi - lo}, t.Shape...)})
			size := len(tensors[i]) / rows
			parts = append(parts, tensors[i][lo*size:hi*size])
		}
		var file bytes.Buffer
		if _, err := safetensors.NewWriter(&file, infos, nil); err != nil {
			n.tb.Fatal(err)
		}
		blob := n.Add(append(file.Bytes(), slices.Concat(parts...)...))
		blob.Dataset = true
		all = append(all, Slice{blob, int64(hi - lo)})
	}
	return all
}

// Defaults fills in the settings that t leaves out, as a job file would.
func Defaults(t bridge.Training) bridge.Training {
	t.BatchSize, t.Fragments, t.Stripes = cmp.Or(t.BatchSize, 64), max(t.Fragments, 1), max(t.Stripes, 1)
	t.Codec, t.Aggregation = cmp.Or(t.Codec, "none"), cmp.Or(t.Aggregation, "mean")
	if t.OuterRate == 0 {
		t.OuterRate, t.OuterMomentum, _ = diloco.OuterDefaults(t.Codec)
	}
	return t
}

// A Job is a run in which nothing fails, and all trainers take equal shares.
type Job struct {
	Training    bridge.Training
	Train, Test []Slice
	PerRound    int64 // samples
	Trainers    []Run
	Settings    string // the trainers'
	Aggregator  Run
}

// A Result is what a job came to.
type Result struct {
	bridge.Evaluated
	Samples     int64
	UpdateBytes int64
}

// Run runs a job. With several fragments each update arrives as late as it
// may: when the turn after its own has been sent.
func (n *Network) Run(job Job) Result {
	n.tb.Helper()
	s := &scheduler{Network: n, job: job, common: bridge.Order{Training: Defaults(job.Training)}}
	for _, run := range job.Trainers {
		s.trainers = append(s.trainers, n.Start(run, sdk.RoleTrainer, job.Settings))
	}
	for range s.common.Training.Stripes {
		s.aggregators = append(s.aggregators, n.Start(job.Aggregator, sdk.RoleAggregator, ""))
	}
	s.tell(s.trainers[0], bridge.TrainerOrder{Seed: true})
	s.common.Base = s.trainers[0].Until(func(r bridge.Report) bool { return r.Trainer.Base != nil }).Trainer.Base
	s.common.Start = &bridge.Start{}

	turns := 0
	for ; s.result.Samples < job.Training.Samples; turns++ {
		s.exchange(turns, s.train(turns))
	}
	evaluation := &bridge.Evaluation{ID: 1, Version: turns, Final: true}
	for _, slice := range job.Test {
		evaluation.Slices = append(evaluation.Slices, slice.Blob)
	}
	s.tell(s.trainers[0], bridge.TrainerOrder{Updates: s.updates, Evaluate: evaluation})
	s.result.Evaluated = *s.trainers[0].Until(func(r bridge.Report) bool { return r.Trainer.Evaluated != nil }).Trainer.Evaluated

	for _, task := range slices.Concat(s.trainers, s.aggregators) {
		task.Tell(bridge.Order{Trainer: &bridge.TrainerOrder{Done: true}, Aggregator: &bridge.AggregatorOrder{Done: true}})
		if err := task.Wait(); err != nil {
			n.tb.Fatal(err)
		}
	}
	return s.result
}

type scheduler struct {
	*Network
	job                   Job
	common                bridge.Order
	trainers, aggregators []*Task

	epoch   int
	rows    []bridge.Range  // left in the epoch
	updates []bridge.Update // the last two
	result  Result
}

func (s *scheduler) tell(trainer *Task, part bridge.TrainerOrder) {
	o := s.common
	o.Trainer = &part
	trainer.Tell(o)
}

// assign hands out the next rows.
func (s *scheduler) assign(samples int64) (ranges []bridge.Range) {
	for samples > 0 {
		if len(s.rows) == 0 {
			for _, i := range rand.New(rand.NewPCG(s.job.Training.Seed, uint64(s.epoch))).Perm(len(s.job.Train)) {
				s.rows = append(s.rows, bridge.Range{Epoch: s.epoch, Slice: i, End: s.job.Train[i].Rows, Blob: s.job.Train[i].Blob})
			}
			s.epoch++
		}
		r := s.rows[0]
		r.End = min(r.End, r.Start+samples)
		if s.rows[0].Start = r.End; r.End == s.rows[0].End {
			s.rows = s.rows[1:]
		}
		ranges, samples = append(ranges, r), samples-(r.End-r.Start)
	}
	return ranges
}

// train has every trainer do a turn.
func (s *scheduler) train(number int) (sent []bridge.Sent) {
	t, n := s.common.Training, int64(len(s.trainers))
	turn := bridge.Turn{Number: number, Needs: number, Before: s.result.Samples}
	turn.Total = min(s.job.PerRound/int64(t.Fragments), t.Samples-turn.Before)
	known := s.updates
	if t.Fragments > 1 && number > 0 {
		turn.Needs, known = number-1, known[:len(known)-1]
	}
	for i, trainer := range s.trainers {
		turn.Samples = (turn.Total + int64(i)) / n
		turn.Ranges = s.assign(turn.Samples)
		s.tell(trainer, bridge.TrainerOrder{Turns: []bridge.Turn{turn}, Updates: known})
	}
	for _, trainer := range s.trainers {
		r := trainer.Until(func(r bridge.Report) bool { return len(r.Trainer.Sent) == 1 && r.Trainer.Sent[0].Turn == number })
		sent = append(sent, r.Trainer.Sent[0])
		s.result.Samples += r.Trainer.Sent[0].Samples
	}
	return sent
}

// exchange has every aggregator accept all of a turn's deltas.
func (s *scheduler) exchange(turn int, sent []bridge.Sent) {
	update := bridge.Update{Turn: turn}
	for stripe, aggregator := range s.aggregators {
		part := bridge.AggregatorOrder{Stripe: stripe, Steps: []bridge.Step{{Turn: turn}}, KeepFrom: turn - 1}
		for i, delta := range sent {
			id := fmt.Sprint(turn, "/", i)
			part.Deltas = append(part.Deltas, bridge.Delta{ID: id, Turn: turn, Blob: delta.Stripes[stripe]})
			if delta.Samples > 0 {
				part.Steps[0].Accepted = append(part.Steps[0].Accepted, bridge.Accepted{ID: id, Samples: delta.Samples, Scale: 1})
			}
			s.result.UpdateBytes += delta.Stripes[stripe].Size
		}
		o := s.common
		o.Aggregator = &part
		aggregator.Tell(o)
		stepped := aggregator.Until(func(r bridge.Report) bool { return r.Version > turn }).Aggregator.Updates
		blob := stepped[len(stepped)-1].Blob
		update.Stripes = append(update.Stripes, blob)
		s.result.UpdateBytes += blob.Size * int64(len(s.trainers))
	}
	s.updates = append(s.updates[max(len(s.updates)-1, 0):], update)
}
