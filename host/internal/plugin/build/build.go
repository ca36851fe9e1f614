// Package build compiles a plugin that is written in Go, Python or Rust.
package build

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
)

// A Result describes a built plugin.
type Result struct {
	Name     string        `json:"name"`
	Kind     manifest.Kind `json:"kind"`
	Runtime  string        `json:"runtime"`
	File     string        `json:"file"`
	Size     int64         `json:"size"`
	Checksum string        `json:"checksum"`
}

// Plugin builds the source in dir for the runtime
// that its manifest names. The file appears whole or not at all, so dir may be
// in a running host's folder. A checksum in the manifest is brought up to date.
func Plugin(ctx context.Context, dir string, diagnostics io.Writer) (Result, error) {
	m, err := manifest.Read(dir)
	if errors.Is(err, os.ErrNotExist) {
		return Result{}, fmt.Errorf("%s has no %s; make a plugin with `hypha plugin new`", dir, manifest.FileName)
	} else if err != nil {
		return Result{}, err
	}
	file := filepath.Join(dir, m.File)
	if err := os.MkdirAll(filepath.Dir(file), 0o755); err != nil {
		return Result{}, err
	}
	scratch, err := os.MkdirTemp(filepath.Dir(file), ".build-")
	if err != nil {
		return Result{}, err
	}
	defer os.RemoveAll(scratch)
	built, err := filepath.Abs(filepath.Join(scratch, "out"))
	if err != nil {
		return Result{}, err
	}
	if err := compile(ctx, dir, m, built, diagnostics); err != nil {
		return Result{}, err
	}
	content, err := os.ReadFile(built)
	if err != nil {
		return Result{}, err
	}
	if bytes.HasPrefix(content, []byte("!<arch>")) {
		return Result{}, fmt.Errorf("%s is not package main; a plugin needs a main that calls sdk.Serve, there or in its folder cmd", dir)
	}
	r := Result{m.Name, m.Kind, m.Runtime, file, int64(len(content)), manifest.Checksum(content)}
	if err := os.Rename(built, file); err != nil {
		return Result{}, err
	}
	if m.Checksum != "" && m.Checksum != r.Checksum {
		err = replaceChecksum(filepath.Join(dir, manifest.FileName), m.Checksum, r.Checksum, scratch)
	}
	return r, err
}

// compile tells the language by the files that are there.
func compile(ctx context.Context, dir string, m *manifest.Manifest, out string, diagnostics io.Writer) error {
	has := func(name string) bool {
		_, err := os.Stat(filepath.Join(dir, name))
		return err == nil
	}
	switch {
	case hasGo(filepath.Join(dir, "cmd")):
		return compileGo(ctx, dir, "./cmd", m, out, diagnostics)
	case hasGo(dir):
		return compileGo(ctx, dir, ".", m, out, diagnostics)
	case has("Cargo.toml") && m.Runtime == manifest.WASM:
		return compileRust(ctx, dir, out, diagnostics)
	case has("main.py") && m.Runtime == manifest.Process:
		return packPython(ctx, dir, out, diagnostics)
	}
	return fmt.Errorf("%s has no Go source, no Cargo.toml for the runtime wasm, and no main.py for the runtime process; any other plugin is built with its own tools, to %s", dir, m.File)
}

// NewerSource returns a source file in dir that has changed since file was built, or "".
func NewerSource(dir, file string) string {
	built, err := os.Stat(filepath.Join(dir, file))
	if err != nil {
		return ""
	}
	const copying = time.Second // a copy of the folder has new dates, in any order
	for _, pattern := range []string{"*.go", "cmd/*.go", "*.py", "src/*.rs"} {
		names, _ := fs.Glob(os.DirFS(dir), pattern)
		for _, name := range names {
			path := filepath.Join(dir, name)
			if info, err := os.Stat(path); err == nil && info.ModTime().Sub(built.ModTime()) > copying {
				return path
			}
		}
	}
	return ""
}

// replaceChecksum edits the text, so that the author's layout is kept.
func replaceChecksum(path, old, checksum, scratch string) error {
	text, err := textfile.Read(path, manifest.MaxSize)
	if err != nil {
		return err
	}
	edited := filepath.Join(scratch, manifest.FileName)
	if err := os.WriteFile(edited, bytes.ReplaceAll(text, []byte(old), []byte(checksum)), 0o644); err != nil {
		return err
	}
	return os.Rename(edited, path)
}
