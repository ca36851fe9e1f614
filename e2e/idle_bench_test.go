package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/shirou/gopsutil/v4/process"
	"github.com/stretchr/testify/require"
)

// BenchmarkIdle measures a host with every role, and the processes of its stock plugins.
func BenchmarkIdle(b *testing.B) {
	need(b, "Linux", runtime.GOOS == "linux")
	state := b.TempDir()
	host := exec.Command(binary(b), "host", "--state", state)
	launch(b, host)
	awaitOutput(b, "worker", "status", "--state", state)
	tree := []*process.Process{{Pid: int32(host.Process.Pid)}}
	for i := 0; i < len(tree); i++ {
		children, _ := tree[i].Children() // having none is an error
		tree = append(tree, children...)
	}
	busy := func() (seconds float64) {
		for _, p := range tree {
			times, err := p.Times()
			require.NoError(b, err)
			seconds += times.User + times.System
		}
		return seconds
	}
	before := busy()
	for b.Loop() {
		time.Sleep(time.Minute)
	}
	b.ReportMetric(100*(busy()-before)/b.Elapsed().Seconds(), "%core")

	// The processes share one binary, which the proportional size counts once.
	var kibibytes float64
	for _, p := range tree {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", p.Pid))
		require.NoError(b, err)
		_, rest, _ := strings.Cut(string(text), "\nPss:")
		size, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
		require.NoError(b, err)
		kibibytes += size
	}
	b.ReportMetric(kibibytes*1024/1e6, "MB")
}
