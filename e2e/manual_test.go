//go:build full

package e2e

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// The tutorial's shell blocks are run as they stand, in order, in one shell. Its
// user is not root, and has a space and an accent in the home folder's name.
func TestTheTutorialWorks(t *testing.T) {
	_, err := os.Stat("/usr/share/datasets/fashion-mnist")
	need(t, "dataset-fashion-mnist", err == nil)
	_, err = exec.LookPath("curl")
	need(t, "curl", err == nil)
	page, err := os.ReadFile("../docs/tutorial.md")
	require.NoError(t, err)

	script := "set -euo pipefail\ntrap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(page, -1) {
		script += string(block[1])
	}
	shell := exec.Command("bash", "-c", script)
	homes, err := os.MkdirTemp("", "homes-") // others cannot enter a test's own folder
	require.NoError(t, err)
	defer os.RemoveAll(homes)
	home := filepath.Join(homes, "Zoë Smith")
	program, err := os.ReadFile(binary(t))
	require.NoError(t, errors.Join(err, os.Chmod(homes, 0o755), os.MkdirAll(home+"/bin", 0o755)))
	syscall.ForkLock.RLock() // a child of another test must not hold it open for writing
	err = os.WriteFile(home+"/bin/hypha", program, 0o755)
	syscall.ForkLock.RUnlock()
	require.NoError(t, err)
	if os.Getuid() == 0 {
		const nobody = 65534
		require.NoError(t, os.Chown(home, nobody, nobody))
		shell.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	shell.Dir, shell.Env = home, []string{"HOME=" + home, "PATH=" + home + "/bin:/usr/bin:/bin"}
	out, err := shell.CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Regexp(t, `(?s)test_accuracy +0\.8.*probabilities`, string(out))
}
