// Package output keeps the results of a job's finished tasks, each in a folder
// of its own unless it left no file. A task's output replaces its folder whole
// before the task counts as done, so it is there once however often it was run.
package output

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

const doneTable = "done" // the folder of each finished task, or ""

var taskFolder = regexp.MustCompile(`^(slice-\d{5,}|12D3KooW\w{44})$`)

// recordEvery lets tasks that end in quick succession share a wait for the disk.
// A crash runs those again that ended since the last.
const recordEvery = 250 * time.Millisecond

// Results are those of one execution of a job. Their methods are for its events.
type Results struct {
	e          *scheduler.Execution
	folders    map[string]string // as in doneTable
	unrecorded map[string]string
	recorded   time.Time
}

// Open also returns the names of the finished tasks, but for those whose output has since been removed.
func Open(e *scheduler.Execution) (*Results, map[string]bool, error) {
	folders, err := store.All[string](e.Store, e.ID, doneTable)
	done := map[string]bool{}
	for name, folder := range folders {
		if _, err := os.Stat(filepath.Join(e.Output(), folder)); folder == "" || err == nil {
			done[name] = true
		}
	}
	if lost := len(folders) - len(done); lost > 0 {
		e.Note("running %d finished tasks again, because their folders are no longer in %s", lost, e.Output())
	}
	return &Results{e: e, folders: folders, unrecorded: map[string]string{}}, done, err
}

// Collect fetches what m's task left, and takes the task for done under a name.
// Then it calls one of failed and done.
func (r *Results) Collect(m *crew.Participant, name, folder string, failed func(cause string), done func()) {
	r.e.Collect(m, folder, m.Status.Outputs, func(err error) {
		if err != nil {
			failed("its output could not be collected: " + err.Error())
			return
		} else if len(m.Status.Outputs) == 0 {
			folder = ""
		}
		r.folders[name], r.unrecorded[name] = folder, folder
		if due := recordEvery - time.Since(r.recorded); due <= 0 {
			r.record()
		} else if len(r.unrecorded) == 1 {
			r.e.Go(func(ctx context.Context) {
				wait.Sleep(ctx, due) // or until the job stops
				r.e.Do(r.record)
			})
		}
		if !m.Gone() {
			done()
		}
	})
}

func (r *Results) record() {
	if len(r.unrecorded) == 0 {
		return
	}
	err := r.e.Store.Write(r.e.ID, func(tx store.Tx) (err error) {
		for name, folder := range r.unrecorded {
			err = cmp.Or(err, tx.Put(doneTable, name, folder))
		}
		return cmp.Or(err, r.e.Record(tx))
	})
	if err != nil {
		r.e.End(fmt.Sprintf("its progress cannot be recorded: %v; mend that, and resume the job", err))
	}
	clear(r.unrecorded)
	r.recorded = time.Now()
}

// Fixed is scheduler.Reviser's Revise for a job whose results are in folders.
func Fixed(tx store.Tx) []string {
	if !tx.Has(doneTable) {
		return nil
	}
	return []string{"kind", "data.dataset", "data.digest", "data.split"}
}

// Succeed ends the job. An earlier job's folders would pass for its own, so
// they are first moved aside.
func (r *Results) Succeed() {
	if err := moveLeftovers(r.e, r.folders); err != nil {
		r.e.End(fmt.Sprintf("an earlier job's results cannot be moved aside: %v; remove them, and resume the job", err))
	}
	r.e.End("")
}

func moveLeftovers(e *scheduler.Execution, folders map[string]string) error {
	own := map[string]bool{}
	for _, folder := range folders {
		own[folder] = true
	}
	entries, _ := os.ReadDir(e.Output()) // if it is gone, nothing is left over
	aside, moved := filepath.Join(e.Output(), "before-"+e.ID), 0
	for _, entry := range entries {
		name := entry.Name()
		if !entry.IsDir() || own[name] || !taskFolder.MatchString(name) {
			continue
		}
		if err := errors.Join(os.MkdirAll(aside, 0o777), os.Rename(filepath.Join(e.Output(), name), filepath.Join(aside, name))); err != nil {
			return err
		}
		moved++
	}
	if moved > 0 {
		e.Note("moved an earlier job's results, which this one did not replace, to %s", aside)
	}
	return nil
}
