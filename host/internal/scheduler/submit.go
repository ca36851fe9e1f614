package scheduler

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/plugin"
)

const maxFiles = 4096

// A Submission is a job that a user on this machine hands in.
type Submission struct {
	Text  json.RawMessage // its job file, as JSON
	Dir   string          // the folder of that file
	Files []string        // to send with it; absolute
	Out   string          // absolute; by default a folder in the host's state
	// Revises, if it is not "", names a job that is to go on with this text and these files.
	Revises string
}

// Submit copies a job's files, so that later edits do not reach it, and starts it.
func (s *Scheduler) Submit(sub Submission) (v Shared[View], err error) {
	id := make([]byte, 5)
	rand.Read(id)
	j := s.newJob(Shared[storedJob]{Common: storedJob{ID: hex.EncodeToString(id), Key: rand.Text(), Text: sub.Text, Out: sub.Out, Created: s.Catalog.Now()}})
	if err := s.checkStrategy(j.Spec.Workers.Strategy); err != nil {
		return v, err
	}
	fresh := j.dir
	if err = os.MkdirAll(string(j.Shelf), 0o700); err == nil {
		err = j.copyFiles(sub.Dir, sub.Files)
	}
	if err == nil && sub.Revises != "" {
		j, err = s.revise(sub.Revises, j)
		_ = os.RemoveAll(fresh) // its files have moved
	} else if err == nil {
		err = s.launch(j, func() error { return os.MkdirAll(j.Output(), 0o777) }, nil)
	}
	if err != nil {
		return v, errors.Join(err, os.RemoveAll(fresh))
	}
	return j.view(), nil
}

func (s *Scheduler) checkStrategy(name string) error {
	var known []string
	for _, p := range s.Plugins.List() {
		if p.Kind == plugin.Strategy {
			known = append(known, p.Name)
		}
	}
	if !slices.Contains(known, name) {
		return fmt.Errorf("workers.strategy is %q, and this host has only %s; add the plugin, or choose one of those", name, strings.Join(known, ", "))
	}
	return nil
}

// copyFiles keeps each file's path from the job file. One from outside that
// file's folder goes by its last element.
func (j *job) copyFiles(dir string, paths []string) error {
	sources := map[string]string{}
	for _, source := range paths {
		name, err := filepath.Rel(dir, source)
		if err != nil || !filepath.IsLocal(name) {
			name = filepath.Base(source)
		}
		info, err := os.Stat(source)
		if err != nil {
			return fmt.Errorf("files: %w; paths are relative to the job file", err)
		}
		add := func(name, source string) error {
			if other, taken := sources[name]; taken && other != source {
				return fmt.Errorf("both %s and %s would be %s in the work folder; rename one", other, source, name)
			} else if taken {
				return nil
			}
			sources[name] = source
			return j.copyFile(name, source)
		}
		if !info.IsDir() {
			err = add(name, source)
		} else {
			err = fs.WalkDir(os.DirFS(source), ".", func(inner string, d fs.DirEntry, err error) error {
				switch {
				case err != nil:
					return err
				case d.IsDir() && inner != "." && (d.Name()[0] == '.' || j.byproduct(filepath.Join(source, inner))):
					return fs.SkipDir
				case d.IsDir() || d.Name()[0] == '.':
					return nil // hidden files, such as .env, travel only when they are named
				}
				return add(path.Join(name, inner), filepath.Join(source, inner))
			})
		}
		if err != nil {
			return fmt.Errorf("files: %w", err)
		}
	}
	return nil
}

// byproduct reports whether a folder is one that nobody means to send. A
// host's state holds its private key.
func (j *job) byproduct(dir string) bool {
	_, notState := os.Stat(filepath.Join(dir, "net", "identity.json"))
	return notState == nil || dir == j.Out || slices.Contains([]string{"__pycache__", "hypha-out"}, filepath.Base(dir))
}

func (j *job) copyFile(name, source string) error {
	if len(j.Files) == maxFiles {
		return fmt.Errorf("there are more than %d; send an archive instead", maxFiles)
	}
	info, err := os.Stat(source)
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", source)
	}
	f, err := os.Open(source)
	if err != nil {
		return err
	}
	defer f.Close()
	blob, err := j.Shelf.Copy(f)
	blob.Peers = []string{j.Network.ID().String()}
	j.Files = append(j.Files, control.File{Path: name, Executable: info.Mode()&0o100 != 0, Blob: blob})
	return err
}
