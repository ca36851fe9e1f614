package launcher

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestAllowanceIsTheLeastOfAGroupAndThoseAboveIt(t *testing.T) {
	for name, c := range map[string]struct {
		files  map[string]string
		cpu    float64
		memory int64
	}{
		"a container": {map[string]string{"job/step/cpu.max": "50000 100000", "job/step/memory.max": "1073741824", "job/step/memory.high": "max"}, 0.5, 1 << 30},
		"a Slurm job": {map[string]string{"job/cpu.max": "300000 100000", "job/step/cpu.max": "max 100000", "job/memory.high": "4096", "job/step/memory.max": "8192"}, 3, 4096},
		"version 1": {map[string]string{
			"job/cpu.cfs_quota_us": "150000", "job/cpu.cfs_period_us": "100000", "job/step/cpu.cfs_quota_us": "-1", "job/step/cpu.cfs_period_us": "100000",
			"job/memory.limit_in_bytes": "4096", "job/step/memory.limit_in_bytes": "9223372036854771712",
		}, 1.5, 4096},
		"no limits": {map[string]string{"job/cpu.max": "max 100000", "job/memory.max": "max", "memory.max": "1"}, math.MaxFloat64, math.MaxInt64},
	} {
		root := t.TempDir()
		own := filepath.Join(root, "job/step")
		require.NoError(t, os.MkdirAll(own, 0o700))
		c.files["job/cgroup.procs"], c.files["job/step/cgroup.procs"] = "", ""
		for file, text := range c.files {
			require.NoError(t, set(root, file, text+"\n"))
		}
		cpu, memory := (&cgroups{CPU: own, Memory: own}).allowance()
		require.Equal(t, c.cpu, cpu, name)
		require.Equal(t, c.memory, memory, name)
	}
}

func TestLongTempDirIsShortEnoughForASocket(t *testing.T) {
	work := filepath.Join(t.TempDir(), strings.Repeat("long", 30))
	require.NoError(t, os.MkdirAll(work+"/.tmp", 0o700))
	spec := shell(work, `: >"$TMPDIR/made" && printf %s "$TMPDIR"`)
	spec.Confine, spec.Env = true, append(spec.Env, "TMPDIR="+work+"/.tmp")
	short, err := run(t, newLauncher(t, Config{}), spec)
	require.NoError(t, err, short)
	require.LessOrEqual(t, len(short+"/pymp-12345678/listener-12345678"), 103)
	require.FileExists(t, work+"/.tmp/made")
	require.NoFileExists(t, short)
}

func TestOperatorIsToldWhatLandlocksFirstVersionForbids(t *testing.T) {
	require.Contains(t, describeLandlock(1), "Invalid cross-device link")
	require.Equal(t, "files by Landlock v2", describeLandlock(2))
}
