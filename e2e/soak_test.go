//go:build soak && linux

package e2e

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var soakFor = flag.Duration("soak", 10*time.Minute, "how long to keep killing workers")

type soakHost struct {
	*exec.Cmd
	state     string
	Addrs     []string
	Dashboard string
}

func startSoakHost(t *testing.T, state string, args ...string) *soakHost {
	h := &soakHost{state: state, Cmd: exec.Command(binary(t), append([]string{"host", "--json", "--state", state, "--http", "127.0.0.1:0"}, args...)...)}
	stdout, err := h.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, h.Start())
	t.Cleanup(func() { h.stop(syscall.SIGKILL) })
	var status struct {
		Addrs     []string
		Dashboard string
	}
	require.NoError(t, json.NewDecoder(stdout).Decode(&status))
	h.Addrs, h.Dashboard = status.Addrs, status.Dashboard
	return h
}

func (h *soakHost) stop(signal syscall.Signal) {
	if h.ProcessState == nil {
		_ = h.Process.Signal(signal)
		_ = h.Wait() // callers read ProcessState
	}
}

func (h *soakHost) ask(t *testing.T, into any, args ...string) {
	out, err := exec.Command(binary(t), append(args, "--json", "--state", h.state)...).Output()
	require.NoError(t, err, args)
	require.NoError(t, json.Unmarshal(out, into))
}

// gauge reads one of the host's own metrics.
func (h *soakHost) gauge(t *testing.T, name string) int {
	resp, err := http.Get(strings.TrimSuffix(h.Dashboard, "/") + "/metrics")
	require.NoError(t, err)
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	match := regexp.MustCompile(`(?m)^` + name + ` (\d+)$`).FindSubmatch(text)
	require.NotNil(t, match, name)
	n, _ := strconv.Atoi(string(match[1]))
	return n
}

// Jobs are run back to back while a worker is killed, and started again, every
// 2 to 5 s.
func TestChurnLeavesNoMiscountAndNoLeak(t *testing.T) {
	const source = "/usr/share/datasets/fashion-mnist"
	_, err := os.Stat(source)
	need(t, "dataset-fashion-mnist", err == nil)
	dir := t.TempDir()
	require.NoError(t, exec.Command(binary(t), "data", "prepare", source, "--out", dir+"/sets/fashion-mnist").Run())
	head := startSoakHost(t, dir+"/head", "--roles", "gateway,scheduler,data", "--datasets", dir+"/sets")
	start := func(i int) *soakHost {
		return startSoakHost(t, fmt.Sprint(dir, "/w", i), "--roles", "worker", "--peer", head.Addrs[0])
	}
	workers := make([]*soakHost, 6)
	for i := range workers {
		workers[i] = start(i)
	}

	goroutines, files, jobs, kills := 0, 0, 0, 0
	for end := time.Now().Add(*soakFor); time.Now().Before(end); jobs++ {
		var job struct {
			ID, State, Reason string
			Samples           int
			Metrics           map[string]float64
		}
		head.ask(t, &job, "job", "run", "../examples/demo/classifier.toml", "--detach")
		for job.State == "placing" || job.State == "running" {
			time.Sleep(2*time.Second + rand.N(3*time.Second))
			if i := rand.N(len(workers)); time.Now().Before(end) {
				workers[i].stop(syscall.SIGKILL)
				workers[i] = start(i)
				kills++
			}
			head.ask(t, &job, "job", "show", job.ID)
		}
		require.Equal(t, "succeeded", job.State, job.Reason)
		require.Equal(t, 600_000, job.Samples)
		require.Greater(t, job.Metrics["test_accuracy"], 0.87)
		head.ask(t, &job, "job", "remove", job.ID)
		if jobs == 0 {
			goroutines, files = head.gauge(t, "go_goroutines"), head.gauge(t, "process_open_fds")
		}
	}

	time.Sleep(20 * time.Second) // a lease period, the time to stop, and some
	t.Logf("%d jobs, %d kills; goroutines %d to %d; open files %d to %d", jobs, kills,
		goroutines, head.gauge(t, "go_goroutines"), files, head.gauge(t, "process_open_fds"))
	require.Less(t, head.gauge(t, "go_goroutines"), goroutines+40)
	require.Less(t, head.gauge(t, "process_open_fds"), files+10)
	for _, pattern := range []string{"/w*/tasks/*", "/head/jobs/*/blobs"} {
		left, _ := filepath.Glob(dir + pattern)
		require.Empty(t, left)
	}
	for _, h := range append(workers, head) {
		var leases []any
		h.ask(t, &leases, "leases")
		require.Empty(t, leases)
		h.stop(syscall.SIGTERM)
		require.True(t, h.ProcessState.Success())
	}
	programs, _ := filepath.Glob("/proc/[0-9]*/exe")
	for _, link := range programs {
		program, _ := os.Readlink(link)
		require.NotEqual(t, binary(t), program, "%s is still running", link)
	}
}
