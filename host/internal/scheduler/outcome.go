package scheduler

import (
	"os"
	"time"

	"github.com/hypha-host/hypha/host/internal/wait"
)

const recordEvery = 2 * time.Second

// finish waits until the execution has ended, every lease is released and every
// file written.
func (e *execution) finish() {
	<-e.ctx.Done()
	e.locked(func() {}) // whoever still holds the lock may be about to spawn
	e.running.Wait()
	e.conclude()
	close(e.over)
	e.persist()
}

// conclude makes the outcome known.
func (e *execution) conclude() {
	e.mu.Lock()
	defer e.mu.Unlock()
	defer e.log.close()
	final := e.detail(true)
	e.execution = nil
	if e.outcome.State == "" {
		return
	}
	final.State, final.Reason, final.Ended = e.outcome.State, e.outcome.Reason, e.s.Catalog.Now()
	final.URL, final.SecondsLeft = "", 0
	for i := range final.Workers {
		final.Workers[i].Active = false
	}
	e.State, e.Reason, e.Final, e.unrecorded = final.State, final.Reason, new(final.View), &final
	e.log.note("%s", string(final.State))
	if e.s.Report != nil {
		if err := e.s.Report(e.out(), final); err != nil {
			e.log.note("could not write the report: %v", err)
		}
	}
	if e.recordErr = e.recordOutcome(); e.recordErr != nil {
		e.log.note("could not record the outcome yet: %v", e.recordErr)
	}
}

// recordOutcome stores the outcome, unless that is done. The caller holds the
// job's lock.
func (j *job) recordOutcome() error {
	if j.unrecorded == nil {
		return nil
	}
	if err := j.s.store.putEnded(j.record, *j.unrecorded); err != nil {
		return err
	}
	if j.unrecorded = nil; j.State == Succeeded {
		_ = os.RemoveAll(string(j.shelf)) // only wastes space if it stays
	}
	return nil
}

// persist keeps trying to store an outcome that a full disk has refused, and
// once more as the scheduler stops. A restart would otherwise run the job again.
func (e *execution) persist() {
	for err, alive := e.recordErr, true; err != nil && alive; {
		alive = wait.Sleep(e.s.ctx, recordEvery)
		e.locked(func() {
			if e.unrecorded == nil {
				err = nil // it has been resumed or removed
			} else if err = e.recordOutcome(); err == nil {
				e.log.note("recorded the outcome")
				e.log.close()
			}
		})
	}
}
