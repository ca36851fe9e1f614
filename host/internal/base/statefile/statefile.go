// Package statefile keeps small, private, versioned JSON files that a crash
// leaves either old or new, never torn.
package statefile

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

const version = 1

type envelope struct {
	Version int `json:"version"`
	Data    any `json:"data"`
}

// Read decodes the file into v. A missing file is fs.ErrNotExist.
func Read(path string, v any) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var data json.RawMessage
	file := envelope{Data: &data}
	if err = json.Unmarshal(text, &file); err == nil {
		if file.Version != version {
			return fmt.Errorf("%s has format %d, and this hypha reads format %d; use the hypha that wrote it", path, file.Version, version)
		}
		err = json.Unmarshal(data, v)
	}
	if err != nil {
		return fmt.Errorf("%s is damaged (%w); restore it from a backup", path, err)
	}
	return nil
}

// Write creates or replaces the file.
func Write(path string, v any) error { return write(path, v, os.Rename) }

// Create is Write, but fails with fs.ErrExist rather than replace a file.
func Create(path string, v any) error { return write(path, v, os.Link) }

func write(path string, v any, commit func(from, to string) error) error {
	text, err := json.MarshalIndent(envelope{version, v}, "", "  ")
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.Write(append(text, '\n'))
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := commit(f.Name(), path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
