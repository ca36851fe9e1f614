package scheduler

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/hypha-host/hypha/host/internal/core/rpc"
	"github.com/hypha-host/hypha/host/internal/core/shelf"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

// find takes an id, the start of only one, or the name of the latest such job.
func (s *Scheduler) find(id string) (*job, error) { return s.findFor("", id) }

// findFor sees only a submitter's jobs. This host, which is "", sees all, but only its own by name.
func (s *Scheduler) findFor(submitter, id string) (*job, error) {
	var byPrefix []*job
	var byName *job
	for _, j := range s.all() {
		switch {
		case submitter != "" && j.Submitter.ID != submitter:
		case j.ID == id:
			return j, nil
		case j.Spec.Name == id && j.Submitter.ID == submitter:
			byName = j
		case id != "" && strings.HasPrefix(j.ID, id):
			byPrefix = append(byPrefix, j)
		}
	}
	switch {
	case byName != nil:
		return byName, nil
	case len(byPrefix) == 1:
		return byPrefix[0], nil
	case len(byPrefix) > 1:
		return nil, fmt.Errorf("%d jobs have an id that starts with %q; give more of it", len(byPrefix), id)
	}
	return nil, noJob(id)
}

func noJob(id string) error {
	return fmt.Errorf("there is no job %q; `hypha job list` shows the jobs of this host", id)
}

// Cancel stops a job, and returns once its leases are released.
func (s *Scheduler) Cancel(id string) (v Shared[View], err error) {
	s.revising.RLock()
	defer s.revising.RUnlock()
	j, err := s.find(id)
	if err != nil {
		return v, err
	}
	j.mu.Lock()
	e, state := j.execution, j.State
	if e != nil && e.ctx.Err() == nil {
		e.outcome = Cancelled
		e.cancel()
	}
	j.mu.Unlock()
	if e == nil && state != Cancelled {
		return v, fmt.Errorf("job %s has already %s", j.ID, state)
	} else if e != nil {
		if <-e.over; e.recordErr != nil {
			return v, fmt.Errorf("job %s has stopped, but that cannot be recorded: %w; make room before this host stops, or it will resume the job", j.ID, e.recordErr)
		}
	}
	return j.view(), nil
}

// Resume continues a cancelled or failed job from what it had saved.
func (s *Scheduler) Resume(id string) (v Shared[View], err error) {
	s.revising.RLock()
	defer s.revising.RUnlock()
	j, err := s.find(id)
	if err != nil {
		return v, err
	}
	return s.resume(j, false)
}

func (s *Scheduler) resume(j *job, finishing bool) (v Shared[View], err error) {
	err = s.launch(j, func() error {
		if s.jobs[j.ID] != j {
			return noJob(j.ID) // it was removed meanwhile
		}
		if j.State != Cancelled && j.State != Failed {
			return fmt.Errorf("job %s is in the state %q; only a cancelled or failed job can be resumed as it is", j.ID, j.State)
		}
		j.log.note("resuming, with the settings and files that it had")
		j.Finishing = finishing || j.Finishing && j.State == Failed
		return nil
	}, nil)
	if err != nil {
		return v, err
	}
	return j.view(), nil
}

// A Finisher is Work that can end early, as a success. Its job then has Finishing set.
type Finisher interface{ Finish() }

// Finish has a job end as soon as it can. One that has stopped is resumed for that.
func (s *Scheduler) Finish(id string) (v Shared[View], err error) {
	s.revising.RLock()
	defer s.revising.RUnlock()
	j, err := s.find(id)
	if err != nil {
		return v, err
	}
	j.mu.Lock()
	e, state := j.execution, j.State
	if e != nil {
		e.step(func() {
			e.Note("finishing early")
			j.Finishing = true
			if work, ok := e.work.(Finisher); ok {
				work.Finish()
			}
		})
		err = j.save()
	}
	j.mu.Unlock()
	if e == nil && state != Succeeded {
		return s.resume(j, true)
	}
	return j.view(), err
}

// Saved is a job and all that it has stored, for its kind to read.
type Saved struct {
	View  Shared[View]
	Text  json.RawMessage // its job file
	Store store.Store
	Shelf shelf.Shelf
}

// Saved returns a job in any state.
func (s *Scheduler) Saved(id string) (Saved, error) {
	j, err := s.find(id)
	if err != nil {
		return Saved{}, err
	}
	return Saved{j.view(), j.Text, s.Store, j.Shelf}, nil
}

// Remove forgets a job that has ended, with all that it has saved but its results.
func (s *Scheduler) Remove(id string) (v Shared[View], err error) {
	s.revising.RLock()
	defer s.revising.RUnlock()
	j, err := s.find(id)
	if err != nil {
		return v, err
	}
	if err := s.forget(j); err != nil {
		return v, err
	}
	err = errors.Join(os.RemoveAll(string(j.Shelf)), os.RemoveAll(j.log.path))
	_ = os.Remove(j.dir) // unless the results are in it
	return j.view(), err
}

func (s *Scheduler) forget(j *job) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	if !j.State.Ended() {
		return fmt.Errorf("job %s is %s; run `hypha job cancel %[1]s` first", j.ID, j.State)
	}
	err := s.Store.Write(j.ID, store.Tx.Forget)
	if err == nil {
		delete(s.jobs, j.ID)
		j.unrecorded = nil
	}
	return err
}

// launch stores j as placing and starts it, if allowed agrees. first, unless it
// is nil, begins the same transaction.
func (s *Scheduler) launch(j *job, allowed func() error, first func(store.Tx) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	if s.alive.Err() != nil {
		return rpc.ErrClosed
	}
	if err := allowed(); err != nil {
		return err
	}
	if err := j.lockOutput(); err != nil {
		return err
	}
	before := j.storedJob
	j.State, j.Reason, j.Final = Placing, "", nil
	err := s.Store.Write(j.ID, func(tx store.Tx) error {
		if first != nil {
			if err := first(tx); err != nil {
				return err
			}
		}
		return j.Record(tx)
	})
	if err != nil {
		j.State, j.Reason, j.Final = before.State, before.Reason, before.Final
		j.unlockOutput()
		return err
	}
	s.jobs[j.ID] = j
	j.execute()
	return nil
}
