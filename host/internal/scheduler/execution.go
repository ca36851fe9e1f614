package scheduler

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
)

// releasePatience is short, since a lease expires by itself.
const releasePatience = time.Second

// A Kind is one sort of job, such as a command or a server.
type Kind interface {
	Accepts(Spec) bool
	// Begin starts or resumes a job, once its dataset is found. Unlike the
	// methods of its Work, it is called outside Execution.Do.
	Begin(*Execution) (Work, error)
}

// Work is what a kind does with one job's workers.
type Work interface {
	crew.Work
	// Describe fills in the job's view, and returns the kind's own fields for
	// it. Only a full view has those that grow with the job.
	Describe(v *View, full bool) (own any)
}

// An Execution is one spell of a job, from its start or resumption until it
// ends or the scheduler stops. It carries out what the crew decides.
type Execution struct {
	*crew.Crew
	*job
	Dataset  dataset.Manifest
	Replicas []string       // the data nodes that serve it
	Meter    transfer.Meter // of its own downloads

	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	alarm   *time.Timer
	errands map[*crew.Participant]errands
	work    Work
	meter   meter
	offers  []Offer // of the last auction

	outcome   State // or "" if the scheduler is stopping
	over      chan struct{}
	recordErr error // of the first attempt to store the outcome
}

// errands is the context of all that is being done for one participant.
type errands struct {
	context.Context
	stop context.CancelFunc
}

// execute starts the job. The caller holds its lock.
func (j *job) execute() {
	e := &Execution{job: j, over: make(chan struct{}), errands: map[*crew.Participant]errands{}, alarm: time.NewTimer(0)}
	e.Crew = crew.New(crew.Config{
		Job: j.ID, Name: j.Spec.Name, File: j.Spec.File, Incarnation: j.incarnation, Retries: j.Spec.Workers.Retries, Patience: j.patience(),
		Hosts: j.Catalog.DHT.EstimateSize, Jitter: rand.Float64, Min: j.Spec.Workers.Min, Disk: j.filesSize(), Queued: true,
	})
	e.ctx, e.cancel = context.WithCancel(j.alive)
	j.execution, j.State, j.Reason, j.unrecorded = e, Placing, "", nil
	j.executions.Go(func() {
		if err := e.begin(); err != nil {
			e.Do(func() { e.End(err.Error()) })
		}
		for e.ctx.Err() == nil {
			select {
			case <-e.alarm.C:
			case <-e.ctx.Done():
			}
			e.Do(func() {})
		}
		e.finish()
	})
}

func (e *Execution) begin() error {
	kind := e.kind()
	if kind == nil {
		return fmt.Errorf("this host runs no job of the kind %q; upgrade hypha", e.Spec.Kind)
	}
	if err := e.findData(); err != nil {
		return err
	}
	work, err := kind.Begin(e)
	if err == nil {
		e.Do(func() {
			e.work = work
			e.Start(work, e.Held...)
		})
	}
	return err
}

func (j *job) filesSize() (size int64) {
	for _, f := range j.Files {
		size += f.Blob.Size
	}
	return size
}

// patience is none where the workers stop with the scheduler.
func (j *job) patience() time.Duration {
	if j.Hold {
		return 0
	}
	return j.Spec.Workers.Patience.Duration
}

// Do runs an event under the job's lock, and carries out what follows from it.
// The crew and the job may be touched nowhere else.
func (e *Execution) Do(event func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.step(event)
}

func (e *Execution) step(event func()) {
	effects := e.Step(time.Now(), func() {
		if e.ctx.Err() != nil {
			e.End("")
		}
		event()
	})
	for _, text := range effects.Notes {
		e.log.note("%s", e.Network.WithNames(text))
	}
	e.tellQueue(effects)
	e.accrue(effects, e.Now())
	for _, worker := range effects.Failed {
		e.auctions.failed(worker)
	}
	for _, m := range effects.Hired {
		e.enrol(m)
	}
	if len(effects.Hired) > 0 && e.patience() > 0 {
		e.Held = e.Leases()
		_ = e.save() // they would only not be taken back
	}
	// A scheduler that is stopping leaves its tasks running, for its next start.
	if e.alive.Err() != nil && e.outcome == "" && e.patience() > 0 {
		effects.Released, effects.Declined = nil, nil
	}
	for _, r := range effects.Renewals {
		e.running.Go(func() { e.renew(r) })
	}
	for _, o := range effects.Orders {
		control.Order.Notify(e.Calls, control.PeerID(o.Worker), o.Ordered)
	}
	for _, l := range effects.Declined {
		control.Release.Notify(e.Calls, control.PeerID(l.Worker), l.Ref)
	}
	for _, m := range effects.Released {
		e.log.leave(m)
		if errands, ok := e.errands[m]; ok {
			errands.stop()
			delete(e.errands, m)
		}
		if !m.Absent {
			e.running.Go(func() { e.release(m.Lease) })
		}
	}
	if !effects.Wake.IsZero() {
		e.alarm.Reset(time.Until(effects.Wake))
	}
	if e.ctx.Err() == nil {
		e.follow()
	}
}

// follow makes the job's state that of its crew.
func (e *Execution) follow() {
	waiting, why, _ := e.Waiting()
	if e.State, e.Reason = Running, why; waiting {
		e.State = Placing
	}
	if over, failure := e.Over(); over {
		if e.outcome = Succeeded; failure != "" {
			e.outcome = Failed
		}
		e.cancel()
	}
}

func (e *Execution) renew(r crew.Renewal) {
	ctx, cancel := context.WithTimeout(e.ctx, r.Patience)
	defer cancel()
	status, err := control.Renew.Call(ctx, e.Calls, control.PeerID(r.Worker), r.Renewal)
	e.Do(func() { r.Done(status, err) })
}

func (e *Execution) release(l crew.Lease) {
	ctx, cancel := context.WithTimeout(context.Background(), releasePatience)
	defer cancel()
	_, _ = control.Release.Call(ctx, e.Calls, control.PeerID(l.Worker), l.Ref)
}

// Go runs f beside the job, which waits for it at its end. The context ends
// with the job.
func (e *Execution) Go(f func(context.Context)) { e.running.Go(func() { f(e.ctx) }) }

// Errand runs f beside the job, and then done as an event, both only for as
// long as m is a participant.
func (e *Execution) Errand(m *crew.Participant, f func(context.Context) error, done func(error)) {
	its, ok := e.errands[m]
	if !ok {
		its.Context, its.stop = context.WithCancel(e.ctx)
		e.errands[m] = its
	}
	e.running.Go(func() {
		err := f(its)
		e.Do(func() {
			if !m.Gone() {
				done(err)
			}
		})
	})
}

// Task returns one that runs the job's executor, with its settings and files.
func (e *Execution) Task() control.Task {
	task := control.Task{Key: e.Key, Settings: e.Spec.Executor, Files: e.Files, Folders: e.Folders, Packs: true}
	if e.Manifest != nil {
		task.Dataset, task.DatasetDigest = e.Spec.Data.Dataset, e.Manifest.Digest
	}
	return task
}
