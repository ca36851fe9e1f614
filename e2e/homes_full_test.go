//go:build linux && full

package e2e

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestOneBusyAggregatorKeepsItsLease(t *testing.T) {
	keepLeases(t, `codec = "bf16", aggregators = 1`)
}

const (
	modelBytes = 32e6
	stepTime   = 100 * time.Millisecond
	streaming  = `samples_per_round = 600, codec = "int4", fragments = 4`
)

// sleepers starts a job in which each home takes that many steps of testdata/homes/sleeper.py.
func sleepers(b *testing.B, steps int, workers, train string) *townJob {
	python := withPyTorch(b, "python3", "-c", "import sys; print(sys.prefix, sys.base_prefix, sep=',')")
	b.Setenv("HYPHA_TASK_PATHS", strings.TrimSpace(string(outputOf(b, python)))+","+inPythonSDK(b, "src"))
	b.Setenv("HYPHA_TASK_ENV", "PYTHONPATH")
	b.Setenv("PYTHONPATH", inPythonSDK(b, "src"))
	script, err := filepath.Abs("testdata/homes/sleeper.py")
	require.NoError(b, err)
	return newTown(b, 600, "--allow-commands").submit(fmt.Sprintf(`kind = "train"
		files = [%q]
		workers = { executor = "process", count = 6, memory = "1GiB" %s }
		executor = { command = [%q, "sleeper.py"] }
		data = { dataset = "rows", batch_size = 1, epochs = %d }
		train = { %s }`, script, workers, python.Path, steps*homes/600, train))
}

// elapsed returns the mean time from when the first six had built their models until end.
func (j *townJob) elapsed(end time.Time) (seconds float64) {
	built := regexp.MustCompile(`built at ([0-9.]+)`).FindAllStringSubmatch(j.log(), homes)
	require.Len(j.t, built, homes)
	for _, match := range built {
		at, _ := strconv.ParseFloat(match[1], 64) // a number, by the pattern
		seconds += (float64(end.UnixMilli())/1e3 - at) / homes
	}
	return seconds
}

func BenchmarkWholeJob(b *testing.B) {
	for name, train := range map[string]string{"100-steps": streaming, "default-length": `codec = "int4", fragments = 4`} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				j := sleepers(b, 600, "", train)
				elapsed := j.elapsed(j.finish())
				b.Log(j.log())
				require.NotRegexp(b, "lost|failed|returning", j.log())
				var all float64
				for _, m := range j.homes {
					all += m.sent()
				}
				var plan struct {
					Overall float64 `json:"overall_utilisation"`
				}
				j.founder.query(&plan, "job", "plan", filepath.Join(j.dir, "job.toml"), "--weights", "8M",
					"--step-time", "100ms", "--bandwidth", "40Mbit", "--round-trip", "1ms", "--rows", "600")
				utilisation := float64(j.Samples) * stepTime.Seconds() / homes / elapsed
				b.ReportMetric(utilisation, "overall-utilisation")
				b.ReportMetric(j.founder.sent()/modelBytes, "models-sent")
				b.ReportMetric(plan.Overall/utilisation, "planned/measured")
				b.ReportMetric(j.Overall, "shown-utilisation")
				b.ReportMetric(j.TotalBytes/(all+j.founder.sent()), "shown/counted-bytes")
			}
		})
	}
}

func BenchmarkRecovery(b *testing.B) {
	for b.Loop() {
		calm := sleepers(b, 1800, ", min = 5", streaming)
		undisturbed := calm.elapsed(calm.finish())

		j := sleepers(b, 1800, ", min = 5", streaming)
		reach := func(round int) {
			j.await("a round closes", func() bool {
				time.Sleep(time.Second)
				return j.refresh().Rounds >= round
			})
		}
		reach(5)
		var victim *machine
		for _, w := range j.Workers {
			if w.Role == "aggregator" && w.Active {
				victim = j.homes[w.PeerID]
			}
		}
		victim.kill()
		time.Sleep(10 * time.Second)
		victim.start(j.homeArgs...)
		reach(11)
		j.founder.kill()
		j.founder.start(j.founderArgs...)
		disturbed := j.elapsed(j.finish())
		b.Log(j.log())
		require.Regexp(b, "(?s)lost aggregator.*took back trainer", j.log())
		b.ReportMetric(undisturbed/disturbed, "goodput")
	}
}

func BenchmarkExchange(b *testing.B) {
	const steps, rounds = 10, 6
	for b.Loop() {
		j := sleepers(b, 100, "", fmt.Sprintf(`samples_per_round = %d, codec = "bf16", checkpoint_every = "1h"`, steps*homes))
		// Each trainer logs how long it waited between two of its batches.
		j.await("rounds close", func() bool {
			time.Sleep(3 * time.Second)
			return j.refresh().Rounds > rounds
		})
		j.founder.hypha("job", "cancel", j.ID)
		require.NotRegexp(b, "lost|failed|late", j.log())
		var ours []float64
		for _, match := range regexp.MustCompile(`waited ([0-9.]+)`).FindAllStringSubmatch(j.log(), -1) {
			seconds, _ := strconv.ParseFloat(match[1], 64) // a number, by the pattern
			ours = append(ours, seconds)
		}
		require.GreaterOrEqual(b, len(ours), homes*(rounds-1), "not all six sent in every round")
		theirs := j.averageWithHivemind()
		b.ReportMetric(median(ours), "s/exchange")
		b.ReportMetric(median(theirs), "hivemind-s/exchange")
		b.ReportMetric(median(theirs)/median(ours), "x-hivemind")
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// averageWithHivemind returns how long its peers, one in each home, took for each of some exchanges.
func (w *town) averageWithHivemind() (seconds []float64) {
	python := filepath.Join(os.Getenv("HOME"), ".cache/hypha/hivemind/bin/python")
	_, err := os.Stat(python)
	need(w.t, "hivemind, which `make environments` installs,", err == nil)
	var first []string
	var outputs []*bufio.Scanner
	for _, m := range w.homes {
		cmd := m.command(append([]string{python, "testdata/homes/averager.py", fmt.Sprint(homes)}, first...)...)
		cmd.Stderr = os.Stderr
		hold, _ := cmd.StdinPipe() // these fail only after Start
		out, _ := cmd.StdoutPipe()
		require.NoError(w.t, cmd.Start())
		w.t.Cleanup(func() {
			hold.Close()
			_ = cmd.Wait()
		})
		lines := bufio.NewScanner(out)
		require.True(w.t, lines.Scan())
		if outputs = append(outputs, lines); first == nil {
			first = []string{lines.Text()}
		}
	}
	for _, lines := range outputs {
		var own []float64
		require.True(w.t, lines.Scan())
		require.NoError(w.t, json.Unmarshal(lines.Bytes(), &own))
		seconds = append(seconds, own...)
	}
	return seconds
}
