package scheduler

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/hypha-host/hypha/host/internal/core/shelf"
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
	*services
	Spec  Spec
	Shelf shelf.Shelf // its files, and whatever its kind keeps
	dir   string
	log   *jobLog

	mu sync.Mutex // guards what follows, and all of the execution and its work
	storedJob
	outputLock *os.File
	own        any           // what its kind has it remember
	execution  *Execution    // nil unless the job is placing or running
	unrecorded *Shared[View] // its outcome, until that is stored
}

func (s *Scheduler) newJob(rec Shared[storedJob]) *job {
	dir := filepath.Join(s.Dir, rec.Common.ID)
	j := &job{
		services: s.services, dir: dir, Shelf: shelf.Shelf(filepath.Join(dir, "blobs")), storedJob: rec.Common, own: rec.Own,
		log: &jobLog{path: filepath.Join(dir, "log.jsonl"), now: s.Catalog.Now, logger: s.Logger.With("job", rec.Common.ID)},
	}
	_ = json.Unmarshal(j.Text, &j.Spec) // no kind accepts what is malformed
	return j
}

// Output returns the folder for the job's results.
func (j *job) Output() string { return cmp.Or(j.Out, filepath.Join(j.dir, "out")) }

// lockOutput keeps every other job on this machine out of j's output folder.
func (j *job) lockOutput() error {
	if j.Out == "" {
		return nil
	} else if err := os.MkdirAll(j.Out, 0o777); err != nil {
		return err
	}
	dir, err := os.Open(j.Out)
	if err != nil {
		return err
	}
	// Any other error is that of a file system without locks.
	if errors.Is(syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK) {
		dir.Close()
		return fmt.Errorf("another job is writing its results to %s; give this one another --out, or wait until that one has ended", j.Out)
	}
	j.outputLock = dir
	return nil
}

func (j *job) unlockOutput() {
	if j.outputLock != nil {
		// A child that is just being started shares the lock, so closing alone may not end it.
		_ = syscall.Flock(int(j.outputLock.Fd()), syscall.LOCK_UN)
		j.outputLock.Close()
		j.outputLock = nil
	}
}

// spent reports whether the job has succeeded, and has nothing to go on from.
func (j *job) spent() bool { return j.State == Succeeded && !j.Lasting }

// Incarnation rises with each start of the scheduler.
func (j *job) Incarnation() uint64 { return j.incarnation }

// Remember has the fields of own stored with the job from now on.
func (j *job) Remember(own any) { j.own = own }

// Recall fills in the job's file, and own from the last call of Remember.
func (j *job) Recall(file, own any) error {
	return cmp.Or(json.Unmarshal(j.Text, file), Recode(j.own, &own))
}
