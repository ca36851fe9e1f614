// Package build compiles a plugin that is written in Go.
package build

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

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

// Plugin builds the main package in dir, or in its folder cmd, for the runtime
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

func compile(ctx context.Context, dir string, m *manifest.Manifest, out string, diagnostics io.Writer) error {
	pkg := "./cmd"
	if !hasGo(filepath.Join(dir, pkg)) {
		pkg = "."
	}
	if !hasGo(filepath.Join(dir, pkg)) {
		return fmt.Errorf("%s has no Go source; a plugin in another language is built with its own tools, to %s", dir, m.File)
	}
	cmd := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", out)
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, diagnostics, diagnostics
	cmd.Env = cmd.Environ()
	if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
		cmd.Env = append(cmd.Env, "GOWORK=off") // a workspace above it would not list it
	}
	if m.Runtime == manifest.WASM {
		cmd.Env = append(cmd.Env, "GOOS=wasip1", "GOARCH=wasm")
		if m.Kind != manifest.Executor {
			cmd.Args = append(cmd.Args, "-buildmode=c-shared")
		}
	}
	cmd.Args = append(cmd.Args, pkg)
	if err := cmd.Run(); errors.Is(err, exec.ErrNotFound) {
		return errors.New("building a plugin needs Go, and there is no go on the PATH; see https://go.dev/dl")
	} else if err != nil {
		return fmt.Errorf("go build failed in %s: %w", dir, err)
	}
	return nil
}

func hasGo(dir string) bool {
	entries, _ := os.ReadDir(dir)
	return slices.ContainsFunc(entries, func(e os.DirEntry) bool { return strings.HasSuffix(e.Name(), ".go") })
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
