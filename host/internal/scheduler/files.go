package scheduler

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/hypha-host/hypha/host/internal/base/tree"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// MaxFiles bounds a job's files, and its folders, since each renewal lists them.
const MaxFiles = 4096

// Files are those that travel with a job.
type Files struct {
	Entries []tree.Entry
	Notes   []string // on what was passed over
}

// FindFiles lists what paths name, by their places from the job file's folder.
// One from outside that goes by its last element. out is the job's output.
func FindFiles(dir string, paths []string, out string) (Files, error) {
	var files Files
	sources, passed, counts := map[string]string{}, map[string]string{}, map[bool]int{}
	home, _ := filepath.EvalSymlinks(dir) // no link leads into what is not there
	out, _ = filepath.EvalSymlinks(out)
	for _, source := range paths {
		name, err := filepath.Rel(dir, source)
		if err != nil || !filepath.IsLocal(name) {
			name = filepath.Base(source)
		}
		named, err := filepath.EvalSymlinks(source)
		if err != nil {
			return files, fmt.Errorf("files: %s: %w; paths are relative to the job file", name, err)
		}
		err = tree.Walker{
			Refuse: func(target string) string { return refuseLink(target, home, named) },
			// Hidden files, such as .env, travel only when they are named.
			Skip: func(e tree.Entry) bool {
				return path.Base(e.Name)[0] == '.' || e.Info.IsDir() && byproduct(e.Path, out)
			},
			Pass: func(name, why string) { passed[name] = why },
			Visit: func(e tree.Entry) error {
				switch other, taken := sources[e.Name]; {
				case taken && other != e.Path && (!e.Info.IsDir() || !isDir(other)):
					return fmt.Errorf("both %s and %s would be %s in the work folder; rename one", other, e.Path, e.Name)
				case taken || e.Name == ".":
					return nil
				case !e.Info.IsDir() && !e.Info.Mode().IsRegular():
					return fmt.Errorf("%s is not a regular file", e.Path)
				case counts[e.Info.IsDir()] == MaxFiles:
					return fmt.Errorf("there are more than %d; send an archive instead", MaxFiles)
				}
				counts[e.Info.IsDir()]++
				sources[e.Name], files.Entries = e.Path, append(files.Entries, e)
				return nil
			},
		}.Walk(source, name)
		if err != nil {
			return files, fmt.Errorf("files: %w", err)
		}
	}
	for name, why := range passed {
		if sources[name] == "" {
			files.Notes = append(files.Notes, fmt.Sprintf("%s is not sent, because it %s", name, why))
		}
	}
	slices.Sort(files.Notes)
	return files, nil
}

// refuseLink lets a link lead only into some folders, and there not into a host's state.
func refuseLink(target string, folders ...string) string {
	i := slices.IndexFunc(folders, func(dir string) bool { return tree.Within(dir, target) })
	if i < 0 {
		return "is a link that leads outside the job file's folder; name it in files to send it"
	}
	for dir := target; ; dir = filepath.Dir(dir) {
		if isState(dir) {
			return "is a link that leads into a host's state"
		} else if dir == folders[i] {
			return ""
		}
	}
}

// isState reports whether a folder holds a host's private key.
func isState(dir string) bool {
	_, err := os.Stat(filepath.Join(dir, "net", "identity.json"))
	return err == nil
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// byproduct reports whether a folder is one that nobody means to send.
func byproduct(dir, out string) bool {
	return isState(dir) || dir == out || slices.Contains([]string{"__pycache__", "hypha-out"}, filepath.Base(dir))
}

// List names the files as a task is told of them. blob reads each.
func (files Files) List(blob func(path string) (bridge.Blob, error)) (all []control.File, folders []control.Folder, _ error) {
	for _, e := range files.Entries {
		if e.Info.IsDir() {
			folders = append(folders, control.Folder{Path: e.Name, Mode: e.Info.Mode().Perm()})
			continue
		}
		b, err := blob(e.Path)
		if err != nil {
			return nil, nil, fmt.Errorf("files: %w", err)
		}
		all = append(all, listed(e.Name, e.Info.Mode(), b))
	}
	return all, folders, nil
}

func listed(name string, mode fs.FileMode, b bridge.Blob) control.File {
	return control.File{Path: name, Executable: mode&0o100 != 0, Mode: mode.Perm(), Blob: b}
}

func (j *job) copyFile(path string) (bridge.Blob, error) {
	f, err := os.Open(path)
	if err != nil {
		return bridge.Blob{}, err
	}
	defer f.Close()
	return j.Shelf.Copy(f)
}
