package build

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
)

// rustTargets has WASI first, under both its names, since only there can a module print.
var rustTargets = []string{"wasm32-wasip1", "wasm32-wasi", "wasm32-unknown-unknown"}

func compileRust(ctx context.Context, dir, out string, diagnostics io.Writer) error {
	target, err := installedTarget(ctx, dir)
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, "cargo", "build", "--release", "--quiet", "--target", target, "--message-format=json-render-diagnostics")
	cmd.Dir, cmd.Stderr = dir, diagnostics
	messages, err := cmd.Output()
	if err != nil {
		return fmt.Errorf("cargo build failed in %s: %w", dir, err)
	}
	var module []byte
	for line := range bytes.Lines(messages) {
		var artifact struct{ Filenames []string }
		_ = json.Unmarshal(line, &artifact) // other lines name no file
		for _, file := range artifact.Filenames {
			if filepath.Ext(file) == ".wasm" {
				module, err = os.ReadFile(file)
			}
		}
	}
	if module == nil {
		return errors.Join(err, errors.New(`cargo made no module; Cargo.toml needs crate-type = ["cdylib"] under [lib]`))
	}
	return os.WriteFile(out, module, 0o644)
}

func installedTarget(ctx context.Context, dir string) (string, error) {
	for _, target := range rustTargets {
		cmd := exec.CommandContext(ctx, "rustc", "--print", "target-libdir", "--target", target)
		cmd.Dir = dir
		libdir, err := cmd.Output()
		if errors.Is(err, exec.ErrNotFound) {
			return "", errors.New("building this plugin needs Rust, and there is no rustc on the PATH; see https://rustup.rs")
		}
		if libraries, _ := os.ReadDir(string(bytes.TrimSpace(libdir))); len(libraries) > 0 {
			return target, nil
		}
	}
	return "", errors.New("this Rust cannot build WebAssembly; run `rustup target add wasm32-wasip1`, or with Debian's Rust install libstd-rust-dev-wasm32")
}
