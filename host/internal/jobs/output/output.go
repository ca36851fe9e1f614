// Package output keeps the results of a job's finished tasks, each in a folder
// of its own unless it left no file. A task's output replaces its folder whole
// before the task counts as done, so it is there once however often it was run.
package output

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

const doneTable = "done" // the folder of each finished task, or ""

var taskFolder = regexp.MustCompile(`^(slice-\d{5,}|12D3KooW\w{44})$`)

// Collect fetches what m's task left, and records the task as done under a
// name. Then it calls one of failed and done.
func Collect(e *scheduler.Execution, m *crew.Participant, name, folder string, failed func(cause string), done func()) {
	e.Collect(m, folder, m.Status.Outputs, func(err error) {
		if len(m.Status.Outputs) == 0 {
			folder = ""
		}
		if err == nil {
			err = e.Store.Write(e.ID, func(tx store.Tx) error { return errors.Join(tx.Put(doneTable, name, folder), e.Record(tx)) })
		}
		if err != nil {
			failed("its output could not be collected: " + err.Error())
		} else {
			done()
		}
	})
}

// Done returns the names of the finished tasks, but for those whose output has since been removed.
func Done(e *scheduler.Execution) (map[string]bool, error) {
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
	return done, err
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
func Succeed(e *scheduler.Execution) {
	if err := moveLeftovers(e); err != nil {
		e.End(fmt.Sprintf("an earlier job's results cannot be moved aside: %v; remove them, and resume the job", err))
	}
	e.End("")
}

func moveLeftovers(e *scheduler.Execution) error {
	folders, err := store.All[string](e.Store, e.ID, doneTable)
	if err != nil {
		return err
	}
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
