package scheduler

import (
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
	_, file := errors.AsType[*os.PathError](err)
	if _, link := errors.AsType[*os.LinkError](err); file || link || errors.Is(err, syscall.ENOSPC) {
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
	staging := filepath.Join(e.out(), ".partial-"+e.ID+"-"+m.id)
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
		case !fs.ValidPath(name) || name == "." || len(name) > control.MaxOutputPath || strings.ContainsRune(name, 0),
			slices.ContainsFunc(strings.Split(name, "/"), func(part string) bool { return len(part) > 255 || part[0] == '.' && !mayHide }):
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
