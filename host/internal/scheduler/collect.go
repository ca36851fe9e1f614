package scheduler

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/hypha-host/hypha/host/internal/base/tree"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
)

// replaceable are the kinds of file that an earlier model leaves. A worker's
// file replaces no other, such as a script of the user's.
var replaceable = []string{".safetensors", ".json", ".txt", ".model", ".jinja"}

// Collect fetches a participant's files into a folder of the job's output, or into
// the output itself if folder is "", as an errand. None appears until all have
// arrived. Trouble with this machine's own disk ends the job, since another
// worker would not help. Others may hold some of the files too.
func (e *Execution) Collect(m *crew.Participant, folder string, files []control.File, done func(error), others ...string) {
	e.Errand(m, func(ctx context.Context) error { return e.fetchAll(ctx, m, folder, files, others) }, func(err error) {
		_, file := errors.AsType[*os.PathError](err)
		if _, link := errors.AsType[*os.LinkError](err); file || link || errors.Is(err, syscall.ENOSPC) {
			e.End(fmt.Sprintf("its output cannot be written: %v; mend that, and resume the job", err))
		} else {
			done(err)
		}
	})
}

func (e *Execution) fetchAll(ctx context.Context, m *crew.Participant, folder string, files []control.File, others []string) error {
	if len(files) == 0 && folder != "" {
		return os.RemoveAll(filepath.Join(e.Output(), folder)) // an earlier job's would pass for this one's
	}
	staging := filepath.Join(e.Output(), ".partial-"+e.ID+"-"+m.ID)
	if err := errors.Join(os.RemoveAll(staging), os.MkdirAll(staging, 0o777)); err != nil {
		return err
	}
	defer os.RemoveAll(staging)
	var disk syscall.Statfs_t
	if err := syscall.Statfs(staging, &disk); err != nil {
		return &os.PathError{Op: "statfs", Path: staging, Err: err}
	}
	// The output itself may be any folder of the user's, such as their home.
	if err := checkOutputs(files, folder != "", int64(disk.Bavail)*int64(disk.Bsize)); err != nil { //nolint:unconvert // not on macOS
		return err
	}
	for _, file := range files {
		file.Blob.Peers = append([]string{m.Worker}, others...)
		fetch := e.fetchFile
		if file.Packed {
			fetch = e.fetchPacked
		}
		if err := fetch(ctx, file, staging); errors.Is(err, fs.ErrExist) || errors.Is(err, syscall.ENOTDIR) {
			return fmt.Errorf("it named %.100q twice", file.Path) // once in its archive
		} else if err != nil {
			return fmt.Errorf("%.100s: %w", file.Path, err)
		}
	}
	if folder != "" {
		place := filepath.Join(e.Output(), folder)
		return errors.Join(os.RemoveAll(place), os.MkdirAll(filepath.Dir(place), 0o777), os.Rename(staging, place))
	}
	for _, file := range files {
		place := filepath.Join(e.Output(), file.Path)
		if _, err := os.Lstat(place); err == nil && !slices.Contains(replaceable, filepath.Ext(place)) {
			place += "." + e.ID
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(place), 0o777), os.Rename(filepath.Join(staging, file.Path), place)); err != nil {
			return err
		}
	}
	return nil
}

// checkOutputs refuses what a worker could name so as to write outside the
// output, fill the disk, or make its own fault look like the disk's.
func checkOutputs(files []control.File, mayHide bool, room int64) error {
	if len(files) > control.MaxOutputs {
		return fmt.Errorf("it left %d files; the limit is %d", len(files), control.MaxOutputs)
	}
	isFolder, left := map[string]bool{}, room
	for _, file := range files {
		name := file.Path
		switch {
		case !tree.Sound(name, control.MaxOutputPath) || !mayHide && (file.Packed || strings.Contains("/"+name, "/.")):
			return fmt.Errorf("it named a file %.100q, which is hidden, malformed or outside the output folder", name)
		case file.Blob.Size < 0:
			return fmt.Errorf("it gave %.100q a size below 0", name)
		case file.Blob.Size > left:
			return fmt.Errorf("%w: the files are larger than the %s that is free", syscall.ENOSPC, humanize.Bytes(uint64(room)))
		}
		left -= file.Blob.Size
		for folder := false; name != "."; name, folder = path.Dir(name), true {
			if was, seen := isFolder[name]; seen && (!was || !folder) {
				return fmt.Errorf("it named %.100q twice", name)
			}
			isFolder[name] = folder
		}
	}
	return nil
}

// fetchPacked unpacks an archive, which takes no less room than its files.
func (e *Execution) fetchPacked(ctx context.Context, file control.File, dir string) error {
	f, err := os.CreateTemp(dir, "")
	if err != nil {
		return err
	}
	defer f.Close()
	if err := errors.Join(os.Remove(f.Name()), e.Fetch(ctx, e.Key, file.Blob, f)); err != nil {
		return err
	}
	return tree.Unpack(f, dir, tree.Limits{Entries: 2*control.MaxPacked + 1, NameLength: control.MaxOutputPath, Bytes: file.Blob.Size})
}

func (e *Execution) fetchFile(ctx context.Context, file control.File, dir string) error {
	path := filepath.Join(dir, file.Path)
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, cmp.Or(file.Mode.Perm(), 0o666)|0o400)
	if err != nil {
		return err
	}
	if err = e.Fetch(ctx, e.Key, file.Blob, f); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}
