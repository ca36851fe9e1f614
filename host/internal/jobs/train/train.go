// Package train is the kind of job that trains one model on many workers.
// Packages round and course decide; this is the shell that connects them to
// the plugins and the disk.
package train

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/train/course"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// maxPlans is how far the strategy may fall behind before the last plan stands.
const maxPlans = 8

// Kind takes the train jobs.
type Kind struct{}

var (
	_ scheduler.Reviser  = Kind{}
	_ scheduler.Deriver  = Kind{}
	_ scheduler.Extender = Kind{}
	_ scheduler.Finisher = (*training)(nil)
)

func (Kind) Accepts(s scheduler.Spec) bool { return s.Kind == jobfile.KindTrain }

type training struct {
	*course.Course
	job  *scheduler.Execution
	file jobfile.Job
	aim  *aim

	plans      chan round.Plan
	timings    chan sdk.Timing
	judgements []round.Judgement
	judge      wait.Bell

	disk       sync.Mutex // held while the shelf is being written or pruned
	kept       []*round.Checkpoint
	best       ranking
	committing *round.Checkpoint
	stopCommit context.CancelFunc
	isAdapter  bool // the result is, and not a whole model

	spent           spent // before this start
	marked          wait.Bell
	loading, saving gauge
	gauging         bool
}

func (Kind) Begin(e *scheduler.Execution) (scheduler.Work, error) {
	t := &training{job: e, stopCommit: func() {}, plans: make(chan round.Plan, maxPlans), timings: make(chan sdk.Timing, 1), judge: wait.NewBell(), marked: wait.NewBell()}
	if err := e.Recall(&t.file, nil); err != nil {
		return nil, err
	} else if e.Manifest != nil && e.Dataset.Rows() == 0 {
		return nil, fmt.Errorf("the dataset %q has no rows to train on", e.Spec.Data.Dataset)
	}
	from, err := t.restore()
	if err != nil {
		return nil, err
	}
	run, err := round.New(t.runConfig(), from, t.readJournal(), time.Now())
	if err != nil {
		return nil, fmt.Errorf("%s: %w", e.Store.Path(), err)
	}
	if t.aim = newAim(t.file.Metrics.AimURL); t.aim != nil {
		e.Go(func(ctx context.Context) { t.aim.forward(ctx, t.note) })
	}
	e.Do(func() {
		workers, stripes := t.file.Workers, t.file.Train.Aggregators
		cfg := course.Config{
			Crew: e.Crew, Run: run, Task: e.Task(), Replicas: func() []string { return e.Replicas }, Carry: t.carry, Gather: t.gather,
			Trainers: t.file.Need(sdk.RoleTrainer, workers.Min, workers.Count), Aggregators: t.file.Need(sdk.RoleAggregator, stripes, stripes),
		}
		if cfg.Task.Private = t.file.Data.Private; t.spreads() {
			cfg.Spread = t.spread
		}
		t.Course = course.New(cfg)
		if e.Lasting = true; e.Finishing {
			t.Finish()
		}
	})
	e.Go(t.consultStrategy)
	e.Go(t.consultPacer)
	e.Go(t.consultValidators)
	e.Go(t.keepJournal)
	return t, nil
}

func (t *training) runConfig() round.Config {
	data, train, manifest := t.file.Data, t.file.Train, t.job.Dataset
	cfg := round.Config{
		Name: t.file.Name, Self: t.job.Network.ID().String(), Incarnation: t.job.Incarnation(), Auto: round.Auto(train.Auto),
		Training: bridge.Training{
			Seed: uint64(data.Seed), BatchSize: data.BatchSize, Fragments: train.Fragments, Stripes: train.Aggregators,
			Codec: train.Codec, Aggregation: train.Aggregation, Trim: train.Trim,
			OuterRate: train.OuterRate, OuterMomentum: train.OuterMomentum, Own: data.Dataset == "",
			Data: bridge.Data{Kind: manifest.Kind, Classes: manifest.Classes, Recipe: manifest.ModelRecipe()},
		},
		Epochs: data.Epochs, Private: data.Private != "", DropLast: data.DropLast, SamplesPerRound: train.SamplesPerRound, MinTrainers: t.file.Workers.Min,
		Overlap: train.Overlap, Quorum: train.Quorum, Grace: train.Grace.Duration, Stall: train.Stall.Duration,
		ClipNorm: train.ClipNorm, EvaluateEvery: train.EvaluateEvery, CheckpointEvery: train.CheckpointEvery.Duration, SaveScored: true,
	}
	if cfg.Auto.Aggregators = t.spreads(); cfg.Auto.Outer && train.Codec != "topk" {
		// An aggregator of the first release cannot be tuned. These suit most runs better than its defaults.
		cfg.Training.OuterRate, cfg.Training.OuterMomentum = 1, 0.4
	}
	for _, t := range manifest.Tensors {
		cfg.Training.Data.Tensors = append(cfg.Training.Data.Tensors, bridge.Tensor{Name: t.Name, DType: string(t.DType), Shape: append([]int{}, t.Shape...)})
	}
	for _, s := range manifest.Train {
		cfg.Slices = append(cfg.Slices, round.Slice{Rows: s.Rows, Blob: s.Blob()})
	}
	for _, s := range manifest.Test {
		cfg.Test = append(cfg.Test, s.Blob())
	}
	return cfg
}

// note logs from outside an event.
func (t *training) note(format string, args ...any) { t.job.Do(func() { t.job.Note(format, args...) }) }

// Finish implements scheduler.Finisher.
func (t *training) Finish() {
	t.Run.Stop(t.job.Now())
	t.Act()
}

func (t *training) carry(effects round.Effects) {
	t.job.Finishing = t.job.Finishing || t.Run.Stopped() // so that a restart does not train on
	for _, plan := range effects.Plans {
		select {
		case t.plans <- plan:
		default:
		}
	}
	t.aim.post(effects.Measured)
	if effects.Timing != nil {
		select {
		case t.timings <- *effects.Timing:
		default:
		}
	}
	if effects.Marked {
		t.marked.Ring()
	}
	if !t.Run.Commits(t.committing) {
		t.stopCommit()
	}
	if c := effects.Commit; c != nil {
		stopped, stop := context.WithCancel(context.Background())
		t.committing, t.stopCommit = c, stop
		t.job.Go(func(ctx context.Context) {
			defer context.AfterFunc(ctx, stop)()
			t.commit(stopped, c)
		})
	}
	if r := effects.Result; r != nil && t.Participant(r.Participant) != nil {
		t.collect(r)
	}
	if len(effects.Judgements) > 0 {
		t.judgements = append(t.judgements, effects.Judgements...)
		t.judge.Ring()
	}
}

// SlicesOf returns the slices on which an order has a task train.
func SlicesOf(text json.RawMessage) (blobs []bridge.Blob) {
	var order bridge.Order
	if json.Unmarshal(text, &order) != nil || order.Trainer == nil || order.Training.Own {
		return nil
	}
	for _, turn := range order.Trainer.Turns {
		for _, r := range turn.Ranges {
			if !slices.ContainsFunc(blobs, func(b bridge.Blob) bool { return b.Digest == r.Blob.Digest }) {
				blobs = append(blobs, r.Blob)
			}
		}
	}
	return blobs
}
