package scheduler

import (
	"cmp"
	"context"
	"encoding/json"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/host/internal/jobfile"
	"github.com/hypha-host/hypha/host/internal/shelf"
	"github.com/hypha-host/hypha/sdk"
)

// A State is a stage of a job's life.
type State string

// A job is placing whenever it has fewer workers than it needs, or no data.
const (
	Placing   State = "placing"
	Running   State = "running"
	Succeeded State = "succeeded"
	Failed    State = "failed"
	Cancelled State = "cancelled"
)

// Ended reports whether a job in that state holds no leases and seeks none.
func (s State) Ended() bool { return s != Placing && s != Running }

type job struct {
	s     *Scheduler
	dir   string
	shelf shelf.Shelf
	log   *jobLog

	mu sync.Mutex // guards what follows, and all of the execution and its work
	record
	execution  *execution // nil unless the job is placing or running
	unrecorded *Detail    // its outcome, until that is stored
}

func (s *Scheduler) newJob(rec record) *job {
	dir := filepath.Join(s.Dir, rec.ID)
	return &job{
		s: s, dir: dir, shelf: shelf.Shelf(filepath.Join(dir, "blobs")), record: rec,
		log: &jobLog{path: filepath.Join(dir, "log.jsonl"), now: s.Catalog.Now, logger: s.Logger.With("job", rec.ID)},
	}
}

func (j *job) out() string { return cmp.Or(j.Out, filepath.Join(j.dir, "out")) }

// work is what one kind of job does with its workers. Its methods are called
// under the job's lock.
type work interface {
	// demand returns how many workers the job needs in each role, all told.
	demand() []demand
	join(*member)
	// update is called when a member's status has changed.
	update(*member)
	leave(*member)
	describe(*Detail, bool)
}

type demand struct {
	role       sdk.Role
	min, count int
}

// An execution is one spell of a job, from its start or resumption until it
// ends or the scheduler stops.
type execution struct {
	*job
	ctx       context.Context
	cancel    context.CancelFunc
	running   sync.WaitGroup
	over      chan struct{}
	outcome   Progress
	recordErr error // of the first attempt to store it

	work     work // nil until the dataset is found
	replicas []string
	noData   string // why there are no replicas
	crew
}

// execute starts the job. The caller holds its lock.
func (j *job) execute() {
	e := &execution{job: j, over: make(chan struct{}), crew: newCrew()}
	e.ctx, e.cancel = context.WithCancel(j.s.ctx)
	j.execution, j.State, j.Reason, j.unrecorded = e, Placing, "", nil
	j.s.running.Go(func() {
		if err := e.begin(); err != nil {
			e.locked(func() { e.end(Failed, err.Error()) })
		}
		e.finish()
	})
}

func (e *execution) begin() error {
	var manifest dataset.Manifest
	var err error
	if e.Spec.Data.Dataset != "" {
		if manifest, err = e.findData(); err != nil {
			return err
		}
	}
	var w work
	switch {
	case e.Spec.Kind == jobfile.KindTrain:
		w, err = newTraining(e, manifest)
	case e.Spec.Kind == jobfile.KindServe:
		w, err = newServing(e)
	case e.Spec.Data.Dataset != "":
		w, err = newBatch(e, manifest)
	default:
		w, err = newCommand(e)
	}
	if err != nil {
		return err
	}
	e.locked(func() {
		e.work, e.Reason = w, ""
		e.spawn(e.place)
		if e.Spec.Data.Dataset != "" {
			e.spawn(e.watchData)
		}
	})
	return nil
}

func (e *execution) locked(f func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	f()
}

// spawn runs f until the execution ends. The caller holds the lock.
func (e *execution) spawn(f func()) {
	if e.ctx.Err() == nil {
		e.running.Go(f)
	}
}

// end decides the job's outcome, unless it has one or the scheduler is stopping.
func (e *execution) end(state State, reason string) {
	if e.ctx.Err() == nil {
		e.outcome = Progress{State: state, Reason: reason}
		e.cancel()
	}
}

// needs returns the workers that are missing.
func (e *execution) needs() (needs []auction.Need) {
	w := e.Spec.Workers
	for _, d := range e.work.demand() {
		have := e.count(d.role)
		if have >= d.count {
			continue
		}
		need := auction.Need{
			Part: auction.Part{Role: d.role, Executor: w.Executor, Resources: e.Spec.Resources(d.role), Bid: w.Bid},
			Min:  max(d.min-have, 0), Count: d.count - have, Have: have, MaxPrice: auction.NoLimit,
			Standing: e.standings(d.role),
		}
		if d.role == sdk.RoleAggregator {
			need.Executor = "aggregate"
		}
		if w.MaxPrice != nil {
			need.MaxPrice = *w.MaxPrice
		}
		needs = append(needs, need)
	}
	return needs
}

// reassess updates the job's state after its crew or its data has changed.
func (e *execution) reassess() {
	short := slices.ContainsFunc(e.work.demand(), func(d demand) bool { return e.count(d.role) < d.min })
	switch {
	case e.noData != "":
		e.wait(e.noData)
	case !short:
		e.State, e.Reason, e.waitingSince = Running, "", time.Time{}
	case e.State == Running:
		e.wait("it has lost workers, and is looking for others")
	}
}

func (e *execution) wait(reason string) {
	if e.waitingSince.IsZero() {
		e.waitingSince = time.Now()
	}
	e.State, e.Reason = Placing, reason
}

// newTask describes the next task of m.
func (e *execution) newTask(m *member) *control.Task {
	task := &control.Task{ID: 1, Key: e.Key}
	if m.task != nil {
		task.ID = m.task.ID + 1
	}
	if m.Role == sdk.RoleAggregator {
		return task
	}
	if e.Spec.Executor != nil {
		task.Settings, _ = json.Marshal(e.Spec.Executor) // Check has done so before
	}
	task.Files, task.ReadyPath = e.Files, e.Spec.Serve.ReadyPath
	if e.Manifest != nil {
		task.Dataset, task.DatasetDigest = e.Spec.Data.Dataset, e.Manifest.Digest
	}
	return task
}
