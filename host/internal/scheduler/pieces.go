package scheduler

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"

	"github.com/hypha-host/hypha/host/internal/control"
)

// A run job's pieces are its slices, or else its workers. Each has a folder in
// the output, unless it left no file.

var pieceFolder = regexp.MustCompile(`^(slice-\d{5,}|12D3KooW\w{44})$`)

func sliceFolder(number int) string { return fmt.Sprintf("slice-%05d", number) }

// markDone records a piece whose files have been collected into folder.
func (e *execution) markDone(piece, folder string, files []control.File) error {
	if len(files) == 0 {
		folder = ""
	}
	return e.s.store.markDone(e.ID, piece, folder)
}

// piecesDone leaves out those whose output has since been removed.
func (e *execution) piecesDone() (map[string]bool, error) {
	folders, err := e.s.store.done(e.ID)
	done := map[string]bool{}
	for piece, folder := range folders {
		if _, err := os.Stat(filepath.Join(e.out(), folder)); folder == "" || err == nil {
			done[piece] = true
		}
	}
	if lost := len(folders) - len(done); lost > 0 {
		e.log.note("running %d finished tasks again, because their folders are no longer in %s", lost, e.out())
	}
	return done, err
}

// succeed ends a run job. An earlier job's pieces would pass for its own, so
// they are first moved aside.
func (e *execution) succeed() {
	if err := e.moveLeftovers(); err != nil {
		e.end(Failed, fmt.Sprintf("an earlier job's results cannot be moved aside: %v; remove them, and resume the job", err))
	}
	e.end(Succeeded, "")
}

func (e *execution) moveLeftovers() error {
	folders, err := e.s.store.done(e.ID)
	if err != nil {
		return err
	}
	own := map[string]bool{}
	for _, folder := range folders {
		own[folder] = true
	}
	entries, _ := os.ReadDir(e.out()) // if it is gone, nothing is left over
	aside, moved := filepath.Join(e.out(), "before-"+e.ID), 0
	for _, entry := range entries {
		name := entry.Name()
		if !entry.IsDir() || own[name] || !pieceFolder.MatchString(name) {
			continue
		}
		if err := errors.Join(os.MkdirAll(aside, 0o777), os.Rename(filepath.Join(e.out(), name), filepath.Join(aside, name))); err != nil {
			return err
		}
		moved++
	}
	if moved > 0 {
		e.log.note("moved an earlier job's results, which this one did not replace, to %s", aside)
	}
	return nil
}
