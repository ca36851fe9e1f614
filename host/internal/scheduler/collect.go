package scheduler

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/control"
)

// replaceable are the kinds of file that an earlier model leaves. A worker's
// file replaces no other, such as a script of the user's.
var replaceable = []string{".safetensors", ".json", ".txt", ".model", ".jinja"}

// collect fetches a member's files into a folder of the job's output, or into
// the output itself if folder is "". None appears until all have arrived. It is
// called without the job's lock. Trouble with this machine's own disk ends the
// job, since another worker would not help.
func (e *execution) collect(m *member, folder string, files []control.File) error {
	err := e.fetchAll(m, folder, files)
	_, path := errors.AsType[*os.PathError](err)
	if _, link := errors.AsType[*os.LinkError](err); path || link {
		e.locked(func() {
			e.end(Failed, fmt.Sprintf("its output cannot be written: %v; mend that, and resume the job", err))
		})
	}
	return err
}

func (e *execution) fetchAll(m *member, folder string, files []control.File) error {
	if len(files) == 0 && folder != "" {
		return os.RemoveAll(filepath.Join(e.out(), folder)) // an earlier job's would pass for this one's
	}
	if len(files) > maxFiles {
		return fmt.Errorf("it left %d files; the limit is %d", len(files), maxFiles)
	}
	staging := filepath.Join(e.out(), ".partial-"+e.ID+"-"+m.id)
	if err := errors.Join(os.RemoveAll(staging), os.MkdirAll(staging, 0o777)); err != nil {
		return err
	}
	defer os.RemoveAll(staging)
	for _, file := range files {
		// A worker chooses these names, and the output may be any folder of the user's.
		if !filepath.IsLocal(file.Path) || folder == "" && strings.Contains("/"+file.Path, "/.") {
			return fmt.Errorf("it named a file %.100q, which is hidden or outside the output folder", file.Path)
		}
		file.Blob.Peers = []string{m.peer}
		if err := e.fetchFile(m, file, filepath.Join(staging, file.Path)); err != nil {
			return fmt.Errorf("%.100s: %w", file.Path, err)
		}
	}
	if folder != "" {
		place := filepath.Join(e.out(), folder)
		return errors.Join(os.RemoveAll(place), os.MkdirAll(filepath.Dir(place), 0o777), os.Rename(staging, place))
	}
	for _, file := range files {
		place := filepath.Join(e.out(), file.Path)
		if _, err := os.Lstat(place); err == nil && !slices.Contains(replaceable, filepath.Ext(place)) {
			place += "." + e.ID
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(place), 0o777), os.Rename(filepath.Join(staging, file.Path), place)); err != nil {
			return err
		}
	}
	return nil
}

func (e *execution) fetchFile(m *member, file control.File, path string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	if err = e.fetch(m.ctx, e.Key, file.Blob, f); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}
