//go:build full

package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"
)

var seeds = flag.Int("seeds", 3, "how many seeds BenchmarkQuality runs")

// A workload is a model of testdata/quality/train.py, and its data.
type workload struct {
	model         string
	rate          float64
	batch, epochs int
	data          string

	plain map[[2]int][2]float64 // the losses of its two plain runs, by trainers and seed
}

func prepared(t testing.TB, args ...string) string {
	out := filepath.Join(t.TempDir(), "data")
	outputOf(t, exec.Command(binary(t), slices.Concat([]string{"data", "prepare", "--out", out}, args)...))
	return out
}

func goSource(t testing.TB, path string) string {
	return filepath.Join(strings.TrimSpace(string(outputOf(t, exec.Command("go", "env", "GOROOT")))), "src", path)
}

// transformerOn has that many bytes of the files under root whose names end in suffix.
func transformerOn(t testing.TB, root, suffix string, size int) *workload {
	var text []byte
	require.NoError(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if len(text) >= size {
			return fs.SkipAll
		} else if err == nil && !entry.IsDir() && strings.HasSuffix(path, suffix) {
			more, _ := os.ReadFile(path) // there are enough others
			text = append(text, more...)
		}
		return err
	}))
	require.GreaterOrEqual(t, len(text), size, "%s has too little text", root)
	file := filepath.Join(t.TempDir(), "source.txt")
	require.NoError(t, os.WriteFile(file, []byte(strings.ToValidUTF8(string(text[:size]), "")), 0o600))
	return &workload{model: "transformer", rate: 0.004, batch: 8, epochs: 1, data: prepared(t, file, "--context", "64")}
}

// An outcome is how well a job learned, and what that cost in time.
type outcome struct {
	// gain is 0 at the loss of one trainer on its own share of the rows, and 1 at that of
	// one machine on all of them, with the batches of all trainers as one.
	gain        float64
	utilisation float64
	// waiting is the share of the rounds in which trainers neither stepped nor scored:
	// they exchanged, or waited for one another.
	waiting float64
}

// scoringOverStepping adds up the times that train.py logs as it ends.
func scoringOverStepping(t testing.TB, log string, trainers int) float64 {
	lines := regexp.MustCompile(`stepped for .*`).FindAllString(log, -1)
	require.Len(t, lines, trainers, log)
	var stepping, scoring float64
	for _, line := range lines {
		var stepped, scored float64
		_, err := fmt.Sscanf(line, "stepped for %f s, and scored for %f s", &stepped, &scored)
		require.NoError(t, err, line)
		stepping, scoring = stepping+stepped, scoring+scored
	}
	return scoring / stepping
}

func (w *workload) run(t testing.TB, trainers, seed int, train string) outcome {
	script, _ := filepath.Abs("testdata/quality/train.py") // these fail only without a working folder
	network, _ := filepath.Abs("../examples/pytorch/fashion.py")
	dir := t.TempDir()
	for _, file := range []string{script, network} {
		outputOf(t, exec.Command("cp", file, dir))
	}
	args := []string{"train.py", w.model, fmt.Sprint(w.rate), fmt.Sprint(seed)}
	plain, known := w.plain[[2]int{trainers, seed}]
	if !known {
		var both sync.WaitGroup
		var errs [2]error
		for i, machines := range []int{1, trainers} {
			share := float64(machines) / float64(trainers)
			cmd := withPyTorch(t, "python3", append(args, w.data, fmt.Sprint(share), fmt.Sprint(machines*w.batch), fmt.Sprint(w.epochs))...)
			cmd.Dir, cmd.Stderr = dir, os.Stderr
			both.Go(func() {
				out, _ := cmd.Output() // a failure leaves no number
				plain[i], errs[i] = strconv.ParseFloat(strings.TrimSpace(string(out)), 64)
			})
		}
		both.Wait()
		require.Zero(t, errs)
		if w.plain == nil {
			w.plain = map[[2]int][2]float64{}
		}
		w.plain[[2]int{trainers, seed}] = plain
	}
	require.Greater(t, plain[0], plain[1], "more data must help for there to be a gain")

	command, _ := json.Marshal(append([]string{"python3"}, args...)) // strings always encode
	file := filepath.Join(dir, "job.toml")
	require.NoError(t, os.WriteFile(file, fmt.Appendf(nil, `kind = "train"
		files = ["train.py", "fashion.py"]
		workers = { executor = "process", count = %d, retries = 0 }
		executor = { command = %s }
		data = { dataset = %q, batch_size = %d, epochs = %d, seed = %d }
		train = { %s }`, trainers, command, w.data, w.batch, w.epochs, seed, train), 0o600))
	var job struct {
		Rounds       int
		Samples      int64
		TotalSamples int64 `json:"total_samples"`
		Utilisation  float64
		Metrics      map[string]float64
		Settings     map[string]float64
	}
	out, log := outputAndLogOf(t, withPyTorch(t, binary(t), "job", "run", file, "--local", fmt.Sprint(trainers), "--json", "--out", t.TempDir()))
	require.NoError(t, json.Unmarshal(out, &job))
	require.Equal(t, job.TotalSamples, job.Samples)
	require.Contains(t, job.Metrics, "test_loss")
	t.Logf("seed %d: loss %.4f, beside %.4f, in %d rounds, with %v", seed, job.Metrics["test_loss"], plain, job.Rounds, job.Settings)
	return outcome{
		gain:        (plain[0] - job.Metrics["test_loss"]) / (plain[0] - plain[1]),
		utilisation: job.Utilisation,
		waiting:     1 - job.Utilisation*(1+scoringOverStepping(t, log, trainers)),
	}
}

func TestFourTrainersLearnMoreThanOneWithNothingSet(t *testing.T) {
	require.Greater(t, transformerOn(t, goSource(t, "go"), ".go", 1e6).run(t, 4, 0, "").gain, 0.4)
}

func BenchmarkQuality(b *testing.B) {
	source := transformerOn(b, goSource(b, ""), ".go", 4e6)
	library := strings.TrimSpace(string(outputOf(b, withPyTorch(b, "python3", "-c", "import os; print(os.path.dirname(os.__file__))"))))
	fashion := &workload{model: "convolutional", rate: 0.003, batch: 64, epochs: 2, data: prepared(b, "/usr/share/datasets/fashion-mnist")}
	opticks := sync.OnceValue(func() string {
		out := filepath.Join(b.TempDir(), "opticks")
		outputOf(b, withPyTorch(b, "python3", "-m", "hypha_bridge.tokenize", goSource(b, "testdata/Isaac.Newton-Opticks.txt"), "--model", "distilbert/distilgpt2", "--out", out))
		return out
	})
	const fifty = "samples_per_round = 1600, "
	for _, c := range []struct {
		name string
		*workload
		trainers int
		train    string
	}{
		{"transformer", source, 4, ""},
		{"int4-streaming", source, 4, fifty + `codec = "int4", fragments = 4`},
		{"topk", source, 4, fifty + `codec = "topk"`},
		{"eight-trainers", source, 8, ""},
		{"held-aside", transformerOn(b, library, ".py", 4e6), 4, ""}, // no setting was tried on it
		{"convolutional", fashion, 4, ""},
		{"distilgpt2-2e-5", &workload{model: "distilbert/distilgpt2", rate: 2e-5, batch: 4, epochs: 1}, 4, ""},
		{"distilgpt2-1e-4", &workload{model: "distilbert/distilgpt2", rate: 1e-4, batch: 4, epochs: 1}, 4, ""},
	} {
		b.Run(c.name, func(b *testing.B) {
			if c.data == "" {
				c.data = opticks()
			}
			for b.Loop() {
				var gains []float64
				var sum outcome
				for seed := range *seeds {
					o := c.run(b, c.trainers, seed, c.train)
					gains = append(gains, o.gain)
					sum = outcome{sum.gain + o.gain, sum.utilisation + o.utilisation, sum.waiting + o.waiting}
				}
				runs := float64(*seeds)
				b.ReportMetric(sum.gain/runs, "gain-kept")
				b.ReportMetric(slices.Min(gains), "least")
				b.ReportMetric(slices.Max(gains), "most")
				b.ReportMetric(sum.utilisation/runs, "utilisation")
				b.ReportMetric(sum.waiting/runs, "waiting")
			}
		})
	}
}
