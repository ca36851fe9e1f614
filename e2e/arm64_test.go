//go:build full

package e2e

import (
	"os"
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"
)

// These packages' own tests hold the bits that every processor must give.
func TestKernelsAndCodecsPassOnArm64(t *testing.T) {
	_, err := exec.LookPath("qemu-aarch64")
	need(t, "qemu-user", err == nil)
	test := exec.Command("go", "test", "-vet=off", "-exec", "qemu-aarch64", "./sdk/diloco/...", "./executors/mlp/internal/matrix")
	test.Dir, test.Env = "..", append(os.Environ(), "GOOS=linux", "GOARCH=arm64", "CGO_ENABLED=0")
	out, err := test.CombinedOutput()
	require.NoError(t, err, "%s", out)
}
