//go:build full || soak

package e2e

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

// Most tests of the Python package are in sdk/python/tests, and run by .ci/python.

// withPyTorch returns a command that finds python3 in the environment that
// `.ci/python setup` makes, and hypha_bridge in this checkout.
func withPyTorch(t testing.TB, program string, args ...string) *exec.Cmd {
	t.Helper()
	venv := filepath.Join(cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(os.Getenv("HOME"), ".cache")), "hypha/venv")
	_, err := os.Stat(filepath.Join(venv, "installed"))
	need(t, "the environment that `.ci/python setup` makes", err == nil)
	if program == "python3" {
		program = filepath.Join(venv, "bin", program)
	}
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = append(os.Environ(), "PYTHONPATH="+inPythonSDK(t, "src"), "PYTHONDONTWRITEBYTECODE=1",
		"PATH="+filepath.Join(venv, "bin")+string(os.PathListSeparator)+os.Getenv("PATH"))
	return cmd
}

func inPythonSDK(t testing.TB, path string) string {
	path, err := filepath.Abs(filepath.Join("../sdk/python", path))
	require.NoError(t, err)
	return path
}

func outputOf(t testing.TB, cmd *exec.Cmd) []byte {
	t.Helper()
	out, _ := outputAndLogOf(t, cmd)
	return out
}

func outputAndLogOf(t testing.TB, cmd *exec.Cmd) (out []byte, log string) {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	require.NoError(t, err, "%v\n%s%s", cmd.Args, out, &stderr)
	return out, stderr.String()
}

type pythonJob struct {
	Rounds     int
	Samples    int64
	Checkpoint string
}

// trainInPython runs a script of sdk/python/tests/full/scripts as the one
// trainer of a job. The job file goes in dir, and keys completes it.
func trainInPython(t testing.TB, dir, script, keys string) (job pythonJob) {
	t.Helper()
	file := filepath.Join(dir, "job.toml")
	text := fmt.Sprintf("kind = 'train'\nworkers.executor = 'process'\nworkers.retries = 0\nexecutor.command = ['python3', %q]\n%s",
		inPythonSDK(t, "tests/full/scripts/"+script), keys)
	require.NoError(t, os.WriteFile(file, []byte(text), 0o600))
	out := outputOf(t, withPyTorch(t, binary(t), "job", "run", file, "--local", "1", "--json", "--out", filepath.Join(dir, "out")))
	require.NoError(t, json.Unmarshal(out, &job))
	return job
}

func writeSafeTensors(t testing.TB, path string, tensors []safetensors.Info, metadata map[string]string, content func(safetensors.Info) []byte) {
	t.Helper()
	var file bytes.Buffer
	w, err := safetensors.NewWriter(&file, tensors, metadata)
	require.NoError(t, err)
	for _, tensor := range tensors {
		_, err := w.Write(content(tensor))
		require.NoError(t, err)
	}
	require.NoError(t, cmp.Or(w.Close(), os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, file.Bytes(), 0o600)))
}

func TestSafeTensorsFilesOpenInPythonAndBack(t *testing.T) {
	// Python's package has no way to load the two 6-bit types.
	const shared = "BOOL F4 U8 I8 F8_E5M2 F8_E4M3 F8_E8M0 F8_E4M3FNUZ F8_E5M2FNUZ I16 U16 F16 BF16 I32 U32 F32 C64 F64 I64 U64"
	tensors := []safetensors.Info{
		{Name: "scalar", DType: safetensors.F64, Shape: []int{}},
		{Name: `empty "ü"`, DType: safetensors.F32, Shape: []int{0, 3}},
	}
	for dtype := range strings.FieldsSeq(shared) {
		tensors = append(tensors, safetensors.Info{Name: dtype, DType: safetensors.DType(dtype), Shape: []int{3, 2}})
	}
	content := func(tensor safetensors.Info) []byte {
		data := make([]byte, tensor.Size())
		for i := range data {
			if data[i] = byte(i + 1); tensor.DType == safetensors.Bool {
				data[i] &= 1
			}
		}
		return data
	}
	ours, theirs := filepath.Join(t.TempDir(), "go.safetensors"), filepath.Join(t.TempDir(), "python.safetensors")
	writeSafeTensors(t, ours, tensors, map[string]string{"writer": "Go"}, content)

	const resave = `
import sys, safetensors.torch
with safetensors.safe_open(sys.argv[1], "pt") as file:
    tensors = {name: file.get_tensor(name).clone() for name in file.keys()}
    safetensors.torch.save_file(tensors, sys.argv[2], {"writer": file.metadata()["writer"] + ", then Python"})
print(tensors["U16"][0].tolist(), tensors["BOOL"][0].tolist())`
	out := outputOf(t, withPyTorch(t, "python3", "-c", resave, ours, theirs))
	require.Equal(t, "[513, 1027] [True, False]\n", string(out))

	file, err := safetensors.Open(theirs)
	require.NoError(t, err)
	defer file.Close()
	require.Equal(t, map[string]string{"writer": "Go, then Python"}, file.Metadata())
	require.Len(t, file.Tensors(), len(tensors))
	for _, want := range tensors {
		got, r, err := file.Tensor(want.Name)
		require.NoError(t, err)
		require.Equal(t, fmt.Sprint(want), fmt.Sprint(got))
		data, err := io.ReadAll(r)
		require.NoError(t, err)
		require.Equal(t, content(want), data, want.Name)
	}
}

// BenchmarkPyTorchTrainer trains the network of examples/pytorch, 100 steps a
// round. The script times each round, and the plain loop in turns with it.
func BenchmarkPyTorchTrainer(b *testing.B) {
	const fashion = "/usr/share/datasets/fashion-mnist"
	_, err := os.Stat(fashion)
	need(b, fashion, err == nil)
	data := filepath.Join(b.TempDir(), "fashion")
	outputOf(b, withPyTorch(b, binary(b), "data", "prepare", fashion, "--out", data))
	// Scoring is not part of the plain loop, and the script has no function for it.
	keys := fmt.Sprintf("files = [%q]\nexecutor.dataset = %q\ndata.epochs = 3\ntrain.samples_per_round = 6400\n",
		inPythonSDK(b, "../../examples/pytorch/fashion.py"), data)
	b.Run("slices", func(b *testing.B) {
		benchmarkPace(b, keys+fmt.Sprintf("executor.case = 'slices'\ndata.dataset = %q\n", data))
	})
	for _, own := range []string{"DataLoader", "Trainer"} {
		b.Run(own, func(b *testing.B) { benchmarkPace(b, keys+fmt.Sprintf("executor.case = %q\n", own)) })
	}
}

func benchmarkPace(b *testing.B, keys string) {
	for b.Loop() {
		dir := b.TempDir()
		times := filepath.Join(dir, "times.json")
		job := trainInPython(b, dir, "pace.py", keys+fmt.Sprintf("executor.times = %q\n", times))
		require.EqualValues(b, 3*60_000, job.Samples)
		var rounds []struct{ Plain, Trainer, Exchange float64 }
		text, err := os.ReadFile(times)
		require.NoError(b, cmp.Or(err, json.Unmarshal(text, &rounds)))
		var ratios, plain, exchange []float64
		for _, r := range rounds[1:] { // the first warms up
			ratios, plain = append(ratios, r.Plain/r.Trainer), append(plain, r.Plain)
			exchange = append(exchange, r.Exchange)
		}
		slices.Sort(ratios)
		slices.Sort(plain)
		slices.Sort(exchange)
		b.ReportMetric(ratios[len(ratios)/2], "of-plain-loop")
		b.ReportMetric(1e3*plain[len(plain)/2], "plain-round-ms")
		b.ReportMetric(1e3*exchange[len(exchange)/2], "exchange-ms")
	}
}
