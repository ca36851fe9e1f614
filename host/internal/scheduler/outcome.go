package scheduler

import (
	"errors"
	"os"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

const recordEvery = 2 * time.Second

// finish waits until every lease is released and every file written.
func (e *Execution) finish() {
	e.Do(func() { // which releases the crew's leases, if nothing else has
		if e.leaveQueue(); e.work == nil && e.outcome != "" {
			for _, h := range e.Held {
				e.running.Go(func() { e.release(h.Lease) })
			}
		}
	})
	e.running.Wait()
	e.conclude()
	close(e.over)
	e.persist()
}

// conclude makes the outcome known.
func (e *Execution) conclude() {
	e.mu.Lock()
	defer e.mu.Unlock()
	defer e.log.close()
	brief, full := e.describe(false), e.describe(true)
	defer e.unlockOutput()
	if e.execution = nil; e.outcome == "" {
		if e.Cost > 0 {
			_ = e.save() // only its last minute's cost would be lost
		}
		return
	}
	e.State, e.Final, e.unrecorded = e.outcome, &brief, &full
	if _, e.Reason = e.Over(); e.Reason != "" {
		e.Reason = e.Network.WithNames(e.Reason)
	}
	e.Held = nil
	ended := e.Catalog.Now()
	for _, v := range []*View{&brief.Common, &full.Common} {
		v.State, v.Reason, v.Ended, v.SecondsLeft = e.State, e.Reason, ended, 0
		for i := range v.Workers {
			v.Workers[i].Active = false
		}
	}
	e.log.note("%s", string(e.State))
	if e.Report != nil {
		if err := e.Report(e.Output(), full); err != nil {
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
	err := j.Store.Write(j.ID, func(tx store.Tx) (err error) {
		if j.spent() {
			err = tx.Forget() // it cannot resume
		}
		return errors.Join(err, j.Record(tx), tx.Put(detailsTable, "", j.unrecorded))
	})
	if err != nil {
		return err
	}
	if j.unrecorded = nil; j.spent() {
		_ = os.RemoveAll(string(j.Shelf)) // only wastes space if it stays
	}
	return nil
}

// persist keeps trying to store an outcome that a full disk has refused, and
// once more as the scheduler stops. A restart would otherwise run the job again.
func (e *Execution) persist() {
	for err, alive := e.recordErr, true; err != nil && alive; {
		alive = wait.Sleep(e.alive, recordEvery)
		e.Do(func() {
			if e.unrecorded == nil {
				err = nil // it has been resumed or removed
			} else if err = e.recordOutcome(); err == nil {
				e.log.note("recorded the outcome")
				e.log.close()
			}
		})
	}
}
