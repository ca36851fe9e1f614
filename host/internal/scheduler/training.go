package scheduler

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/host/internal/wait"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	// idleLimit is how long a job below its minimum keeps the workers that it
	// has. Two such jobs could otherwise starve each other for good.
	idleLimit = 2 * time.Minute
	// farewell is how long scripts get to run their last lines.
	farewell = 10 * time.Second
	// probation is how long a task must have worked for a crash to count as its first.
	probation = time.Minute

	modelFile = "model.safetensors"
)

// training connects a round.Run to the job's members, plugins and disk.
type training struct {
	*execution
	run      *round.Run
	byID     map[string]*participant
	aim      *aim
	finished bool
	// finishers were there at the end.
	finishers map[place]bool

	plans      chan round.Plan
	judgements []round.Judgement
	judge      wait.Bell
	planError  string

	disk       sync.Mutex // held while the shelf is being written or pruned
	kept       []*round.Checkpoint
	stopCommit context.CancelFunc
}

// A participant is a member that takes orders.
type participant struct {
	*member
	reorder wait.Bell
	heard   bool  // its task has reported, so orders reach it
	used    int64 // the run's samples when it joined
}

func newTraining(e *execution, manifest dataset.Manifest) (*training, error) {
	if manifest.Rows() == 0 {
		return nil, fmt.Errorf("the dataset %q has no rows to train on", e.Spec.Data.Dataset)
	}
	t := &training{
		execution: e, byID: map[string]*participant{}, stopCommit: func() {},
		plans: make(chan round.Plan, 8), judge: wait.NewBell(),
	}
	from, err := t.restore()
	if err != nil {
		return nil, err
	}
	if t.run, err = round.New(e.runConfig(manifest), from); err != nil {
		return nil, fmt.Errorf("%s: %w", e.s.store.Path(), err)
	}
	e.locked(func() {
		t.aim = startAim(e)
		t.run.SetReplicas(e.replicas)
		e.spawn(t.tick)
		e.spawn(t.consultStrategy)
		e.spawn(t.consultValidators)
	})
	return t, nil
}

func (e *execution) runConfig(manifest dataset.Manifest) round.Config {
	data, train := e.Spec.Data, e.Spec.Train
	cfg := round.Config{
		Name: e.Spec.Name, Self: e.s.Network.ID().String(),
		Training: bridge.Training{
			Seed: uint64(data.Seed), BatchSize: data.BatchSize, Fragments: train.Fragments, Stripes: train.Aggregators,
			Codec: train.Codec, Aggregation: train.Aggregation, Trim: train.Trim,
			OuterRate: train.OuterRate, OuterMomentum: train.OuterMomentum,
			Data: bridge.Data{Kind: manifest.Kind, Classes: manifest.Classes},
		},
		Epochs: data.Epochs, SamplesPerRound: train.SamplesPerRound, MinTrainers: e.Spec.Workers.Min,
		Overlap: train.Overlap, Quorum: train.Quorum, Grace: train.Grace.Duration, Stall: train.Stall.Duration,
		ClipNorm: train.ClipNorm, EvaluateEvery: train.EvaluateEvery, CheckpointEvery: train.CheckpointEvery.Duration,
	}
	for _, t := range manifest.Tensors {
		cfg.Training.Data.Tensors = append(cfg.Training.Data.Tensors, bridge.Tensor{Name: t.Name, DType: string(t.DType), Shape: append([]int{}, t.Shape...)})
	}
	for _, s := range manifest.Train {
		cfg.Slices = append(cfg.Slices, round.Slice{Rows: s.Rows, Blob: sliceBlob(s)})
	}
	for _, s := range manifest.Test {
		cfg.Test = append(cfg.Test, sliceBlob(s))
	}
	return cfg
}

func (t *training) demand() []demand {
	if t.finished {
		return nil
	}
	trainers := demand{sdk.RoleTrainer, t.Spec.Workers.Min, t.Spec.Workers.Count}
	if t.run.Trained() {
		trainers.min, trainers.count = 1, 1
	}
	return []demand{trainers, {sdk.RoleAggregator, t.Spec.Train.Aggregators, t.Spec.Train.Aggregators}}
}

func (t *training) join(m *member) {
	p := &participant{member: m, reorder: wait.NewBell(), used: t.run.Used()}
	t.byID[m.id] = p
	t.assign(m, t.newTask(m))
	t.spawn(func() { t.instruct(p) })
	if m.Role == sdk.RoleAggregator {
		t.run.AddAggregator(m.id, m.peer, time.Now())
	} else {
		t.run.AddTrainer(m.id, m.peer, time.Now())
	}
	t.act()
}

// instruct sends a member its order whenever that has changed.
func (t *training) instruct(p *participant) {
	for number := uint64(1); p.reorder.Wait(p.ctx); number++ {
		next := control.Numbered{Number: number}
		t.locked(func() {
			next.Order, _ = json.Marshal(t.run.Order(p.id)) // the run lets in no NaN
			p.order = &next
		})
		if p.ctx.Err() == nil {
			control.Order.Notify(t.s.Calls, p.worker, control.Ordered{Ref: p.ref, Task: 1, Numbered: next})
			wait.Sleep(p.ctx, round.Pause(len(next.Order)))
		}
	}
}

func (t *training) update(m *member) {
	p, now := t.byID[m.id], time.Now()
	if !p.heard && m.status.Task != 0 {
		// Orders that overtook the task's start were dropped.
		p.heard = true
		p.reorder.Ring()
	}
	if m.draining {
		t.run.Drain(m.id, now)
	}
	var report bridge.Report
	if json.Unmarshal(m.status.Report, &report) == nil {
		t.run.Report(m.id, report, now)
	}
	switch {
	case m.status.Phase != control.Exited:
	case t.run.Excused(m.id):
		if m.status.Error != "" {
			t.log.note("%s %s failed after its work was done: %.2000s", m.Role, m.peer, m.status.Error)
		}
		t.dismiss(m)
	case m.status.Error == "":
		t.fault(p, "it exited before the job was done; a trainer must work through all the batches that the job gives it", auction.Doubted)
	default:
		t.fault(p, m.status.Error, auction.Doubted)
	}
	t.act()
}

func (t *training) fault(p *participant, cause string, standing auction.Standing) {
	if standing == auction.Doubted && t.run.Used() > p.used && time.Since(p.since) > probation {
		p.crashes = 0
	}
	t.crash(p.member, cause, standing)
}

func (t *training) leave(m *member) {
	delete(t.byID, m.id)
	t.run.Leave(m.id, time.Now())
	if t.finished && t.count(sdk.RoleTrainer) == 0 {
		t.end(Succeeded, "")
	}
	t.act()
}

func (t *training) tick() {
	for wait.Sleep(t.ctx, round.TickEvery) {
		t.locked(func() {
			t.run.SetReplicas(t.replicas)
			if t.noData != "" {
				t.run.Pardon(time.Now())
			}
			t.run.Tick(time.Now())
			t.act()
			if t.noData == "" && !t.waitingSince.IsZero() && time.Since(t.waitingSince) > idleLimit && len(t.members) > 0 && t.run.Saved() {
				t.log.note("releasing its workers while it waits for more")
				for _, m := range slices.Clone(t.members) {
					t.dismiss(m)
				}
			}
		})
	}
}

// act carries out what the run has decided.
func (t *training) act() {
	effects := t.run.Effects()
	for _, text := range effects.Notes {
		t.log.note("%s", text)
	}
	for _, id := range effects.Ordered {
		t.byID[id].reorder.Ring()
	}
	for _, plan := range effects.Plans {
		select {
		case t.plans <- plan:
		default: // the strategy is behind, and the last plan stands
		}
	}
	t.aim.post(effects.Measured)
	if c := effects.Commit; c != nil {
		t.stopCommit()
		ctx, cancel := context.WithCancel(t.ctx)
		t.stopCommit = cancel
		t.spawn(func() { t.commit(ctx, c) })
	}
	if r := effects.Result; r != nil && t.byID[r.Member] != nil {
		p := t.byID[r.Member]
		t.spawn(func() { t.bringHome(p, r.Files) })
	}
	for _, e := range effects.Evictions {
		if p := t.byID[e.Member]; p != nil {
			t.fault(p, e.Reason, auction.Distrusted)
		}
	}
	if len(effects.Judgements) == 0 {
		return
	}
	if t.s.Plugins.Validates(sdk.SubjectUpdate) {
		t.judgements = append(t.judgements, effects.Judgements...)
		t.judge.Ring()
		return
	}
	for _, j := range effects.Judgements {
		t.run.Judged(j.Delta, nil, false, time.Now())
	}
	t.act()
}

// bringHome fetches the finished model, and then lets everyone go.
func (t *training) bringHome(from *participant, blobs map[string]bridge.Blob) {
	var files []control.File
	for _, name := range slices.Sorted(maps.Keys(blobs)) {
		files = append(files, control.File{Path: name, Blob: blobs[name]})
	}
	err := errors.New("it did not write " + modelFile)
	if _, ok := blobs[modelFile]; ok {
		err = t.collect(from.member, "", files)
	}
	t.locked(func() {
		if err != nil {
			t.crash(from.member, "its finished model could not be collected: "+err.Error(), auction.Doubted)
		} else if from.ctx.Err() == nil {
			t.finished, t.finishers = true, map[place]bool{}
			for _, m := range t.members {
				t.finishers[place{m.peer, m.Role}] = true
			}
			t.run.Finish()
			t.act()
			t.spawn(func() {
				wait.Sleep(t.ctx, farewell)
				t.locked(func() { t.end(Succeeded, "") })
			})
		}
	})
}

func (t *training) describe(d *Detail, full bool) {
	p := t.run.Progress()
	per := t.Spec.Train.SamplesPerRound
	d.Samples, d.Metrics = p.Used, p.Metrics
	d.Training = &Training{
		Rounds: p.Rounds, TotalRounds: p.Rounds, TotalSamples: p.Total,
		UpdateBytes: p.UpdateBytes, SavedRound: p.Saved, Generation: p.Generation,
	}
	if p.Used < p.Total {
		d.TotalRounds = max(p.Rounds, int((p.Total+per-1)/per))
	}
	d.SecondsLeft = p.Left.Seconds()
	if p.Present > 0 {
		d.Utilisation = min(p.Busy/p.Present, 1)
	}
	if t.finished {
		d.Checkpoint = filepath.Join(t.out(), modelFile)
	}
	d.keepWorkers(func(w *Worker) bool {
		if w.Role == sdk.RoleTrainer {
			w.Samples = p.Samples[w.PeerID]
		}
		return w.Samples > 0 || t.finishers[place{w.PeerID, w.Role}]
	})
	if full {
		d.History, d.Timeline = p.History, t.run.Timeline()
		d.Epoch, d.Coverage = t.run.Coverage(240)
	}
}
