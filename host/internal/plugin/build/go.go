package build

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
)

func compileGo(ctx context.Context, dir, pkg string, m *manifest.Manifest, out string, diagnostics io.Writer) error {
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
