package prepare

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

const stagePrefix = ".hypha-prepare-"

// A stage is a hidden folder on the output's file system, where the dataset
// takes shape. The slices are a level down, so that a data node never takes
// the stage itself for a dataset.
type stage struct {
	out, root string
	inside    bool // out exists, and may be a mount point or the working folder
	files     []*os.File
}

func newStage(out string) (*stage, error) {
	s := &stage{out: filepath.Clean(out), inside: true}
	parent := s.out
	if err := s.checkEmpty(); errors.Is(err, fs.ErrNotExist) {
		s.inside, parent = false, filepath.Dir(s.out)
	} else if err != nil {
		return nil, err
	}
	err := os.MkdirAll(parent, 0o777)
	if err == nil {
		s.root, err = os.MkdirTemp(parent, stagePrefix)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot write to --out: %w", err)
	}
	return s, nil
}

func (s *stage) checkEmpty() error {
	entries, err := os.ReadDir(s.out)
	if err != nil {
		return fmt.Errorf("--out must be a new or empty folder: %w", err)
	}
	if slices.ContainsFunc(entries, func(e fs.DirEntry) bool {
		return !strings.HasPrefix(e.Name(), stagePrefix) && e.Name() != ".DS_Store"
	}) {
		return fmt.Errorf("%s is not empty, and nothing is ever overwritten; remove it, or choose another --out", s.out)
	}
	return nil
}

// scratch returns a file that lasts as long as the stage. It has no name, so
// not even a killed process leaves it behind.
func (s *stage) scratch() (*os.File, error) {
	f, err := os.CreateTemp(s.root, "scratch")
	if err != nil {
		return nil, err
	}
	s.files = append(s.files, f)
	return f, os.Remove(f.Name())
}

func (s *stage) path(name string) string {
	return filepath.Join(s.root, "dataset", filepath.FromSlash(name))
}

// write stores one of the dataset's files durably. It is safe for concurrent use.
func (s *stage) write(name string, data []byte) error {
	if err := os.MkdirAll(filepath.Dir(s.path(name)), 0o777); err != nil {
		return err
	}
	f, err := os.Create(s.path(name))
	if err != nil {
		return err
	}
	if _, err = f.Write(data[writeDirect(f, data):]); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

// clear removes what write has stored.
func (s *stage) clear() error { return os.RemoveAll(s.path("")) }

// commit adds the manifest and moves the dataset into place.
func (s *stage) commit(m dataset.Manifest) error {
	if err := m.Validate(); err != nil {
		return fmt.Errorf("cannot store the dataset: %w", err)
	}
	if err := s.write(dataset.ManifestFile, m.Encode()); err != nil {
		return err
	}
	if !s.inside {
		return os.Rename(s.path(""), s.out)
	}
	if err := s.checkEmpty(); err != nil {
		return err
	}
	// The manifest sorts first. Once it is there, the folder does not open
	// until every slice has followed.
	entries, err := os.ReadDir(s.path(""))
	for i, e := range entries {
		if err := os.Rename(s.path(e.Name()), filepath.Join(s.out, e.Name())); err != nil {
			for _, moved := range slices.Backward(entries[:i]) {
				err = errors.Join(err, os.RemoveAll(filepath.Join(s.out, moved.Name())))
			}
			return err
		}
	}
	return err
}

func (s *stage) remove() {
	for _, f := range s.files {
		f.Close()
	}
	os.RemoveAll(s.root)
}
