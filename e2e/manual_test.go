//go:build full

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"
)

// The tutorial's shell blocks are run as they stand, in order, in one shell.
func TestTheTutorialWorks(t *testing.T) {
	_, err := os.Stat("/usr/share/datasets/fashion-mnist")
	need(t, "dataset-fashion-mnist", err == nil)
	_, err = exec.LookPath("curl")
	need(t, "curl", err == nil)
	page, err := os.ReadFile("docs/tutorial.md")
	require.NoError(t, err)

	script := "set -euo pipefail\ntrap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(page, -1) {
		script += string(block[1])
	}
	shell := exec.Command("bash", "-c", script)
	shell.Dir = t.TempDir()
	shell.Env = append(os.Environ(), "PATH="+filepath.Dir(binary(t))+":"+os.Getenv("PATH"), "XDG_STATE_HOME="+t.TempDir())
	out, err := shell.CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Regexp(t, `(?s)test_accuracy +0\.8.*probabilities`, string(out))
}
