package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shirou/gopsutil/v4/process"
	"github.com/stretchr/testify/require"
)

// A farm is a scheduler and four workers of one core each.
type farm struct {
	b    *testing.B
	dir  string
	head *exec.Cmd
}

// scaled makes a benchmark small under -short, to show that it runs.
func scaled(n int) int {
	if testing.Short() {
		return n / 10
	}
	return n
}

func newFarm(b *testing.B) farm {
	f := farm{b: b, dir: b.TempDir()}
	require.NoError(b, os.Mkdir(f.path("sets"), 0o700))
	require.NoError(b, os.WriteFile(f.path("job.toml"), []byte("kind = 'run'\nworkers.executor = 'process'"), 0o600))
	f.head = exec.Command(binary(b), "host", "--state", f.path("head"), "--roles", "gateway,scheduler,data", "--datasets", f.path("sets"))
	launch(b, f.head)
	awaitOutput(b, "scheduler", "status", "--state", f.path("head"))
	var status struct{ Addrs []string }
	f.ask(&status, "status")
	for i := range 4 {
		state := f.path(fmt.Sprint("worker", i))
		launch(b, exec.Command(binary(b), "host", "--state", state, "--roles", "worker", "--cpu", "1", "--allow-commands", "--peer", status.Addrs[0]))
		awaitOutput(b, "worker", "status", "--state", state)
	}
	f.run("workers.count=4", "executor.command=['true']")
	return f
}

func (f farm) path(name string) string { return filepath.Join(f.dir, name) }

func (f farm) ask(into any, args ...string) {
	out, err := exec.Command(binary(f.b), append(args, "--json", "--state", f.path("head"))...).Output()
	require.NoError(f.b, err, args)
	require.NoError(f.b, json.Unmarshal(out, into))
}

type farmJob struct {
	ID, State      string
	Created, Ended time.Time
}

// run takes settings for --set, and flags.
func (f farm) run(changes ...string) (job farmJob) {
	args := []string{"job", "run", f.path("job.toml")}
	for _, change := range changes {
		if !strings.HasPrefix(change, "--") {
			args = append(args, "--set")
		}
		args = append(args, change)
	}
	f.ask(&job, args...)
	return job
}

func xargs(b *testing.B, count int, seconds string) time.Duration {
	cmd := exec.Command("xargs", "-P", "4", "-n", "1", "sleep")
	cmd.Stdin = strings.NewReader(strings.Repeat(seconds+"\n", count))
	start := time.Now()
	require.NoError(b, cmd.Run())
	return time.Since(start)
}

func BenchmarkQueue(b *testing.B) {
	f, count := newFarm(b), scaled(200)
	for b.Loop() {
		var submitted []farmJob
		for range count {
			submitted = append(submitted, f.run("executor.command=['sleep', '1']", "--detach"))
		}
		start, end := submitted[0].Created, time.Time{}
		for _, job := range slices.Backward(submitted) {
			for ; job.Ended.IsZero(); f.ask(&job, "job", "show", job.ID) {
				if end.IsZero() {
					time.Sleep(time.Second)
				}
			}
			require.Equal(b, "succeeded", job.State)
			if job.Ended.After(end) {
				end = job.Ended
			}
		}
		b.ReportMetric(xargs(b, count, "1").Seconds()/end.Sub(start).Seconds(), "of-xargs")
	}
}

func BenchmarkBatch(b *testing.B) {
	f, count := newFarm(b), scaled(1000)
	require.NoError(b, os.Mkdir(f.path("rows"), 0o700))
	for i := range count {
		header := `{"inputs":{"dtype":"I32","shape":[1],"data_offsets":[0,4]}}`
		data := append([]byte{byte(len(header)), 0, 0, 0, 0, 0, 0, 0}, header...)
		require.NoError(b, os.WriteFile(f.path(fmt.Sprintf("rows/part-%04d.safetensors", i)), append(data, byte(i), byte(i>>8), 0, 0), 0o600))
	}
	require.NoError(b, os.Rename(f.path("rows"), f.path("sets/rows")))
	awaitOutput(b, "rows", "data", "list", "--state", f.path("head"))
	for b.Loop() {
		job := f.run("executor.command=['sleep', '0.1']", "data.dataset=rows", "workers.count=4")
		b.ReportMetric(xargs(b, count, "0.1").Seconds()/job.Ended.Sub(job.Created).Seconds(), "of-xargs")
	}
}

// BenchmarkWaiting measures a scheduler whose workers are all busy, with 1,000 jobs in its queue.
func BenchmarkWaiting(b *testing.B) {
	f := newFarm(b)
	for i := range 4 + scaled(1000) {
		f.run("executor.command=['sleep', '3600']", fmt.Sprint("name=job-", i), "--detach")
	}
	head := process.Process{Pid: int32(f.head.Process.Pid)}
	busy := func() float64 {
		times, err := head.Times()
		require.NoError(b, err)
		return times.User + times.System
	}
	before := busy()
	for b.Loop() {
		time.Sleep(time.Duration(scaled(60)) * time.Second)
	}
	b.ReportMetric(100*(busy()-before)/b.Elapsed().Seconds(), "%core")
}
