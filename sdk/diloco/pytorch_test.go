package diloco

import (
	"bufio"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"testing"

	"github.com/hypha-host/hypha/sdk/diloco/internal/kernel"
)

// pytorchStep returns a function that has PyTorch do one outer step of the
// benchmark's size, or nil if the interpreter in HYPHA_PYTHON has no PyTorch.
func pytorchStep(b *testing.B) func() {
	python := cmp.Or(os.Getenv("HYPHA_PYTHON"), "python3")
	if exec.Command(python, "-c", "import torch").Run() != nil {
		if os.Getenv("CI") != "" {
			b.Fatalf("%s cannot import torch", python)
		}
		b.Logf("no x-pytorch: %s cannot import torch; set HYPHA_PYTHON to one that can", python)
		return nil
	}
	cmd := exec.CommandContext(b.Context(), python, "testdata/outer_step.py",
		fmt.Sprint(benchWeights), fmt.Sprint(benchDeltas), fmt.Sprint(kernel.Threads()))
	cmd.Stderr = b.Output()
	in, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	if err := cmp.Or(inErr, outErr, cmd.Start()); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	replies := bufio.NewScanner(out)
	step := func() {
		if _, err := fmt.Fprintln(in); err != nil || !replies.Scan() {
			b.Fatal("PyTorch stopped")
		}
	}
	step() // the first allocates the momentum
	return step
}
