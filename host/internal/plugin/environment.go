package plugin

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/wire"
)

// maxJobJSON is what Linux allows one environment variable.
const maxJobJSON = 128<<10 - len(wire.EnvJob+"=\x00")

// taskSpec gives a task its variables, its folders and its limits.
func taskSpec(task sdk.Task, opts TaskOptions) (launcher.Spec, error) {
	spec := launcher.Spec{Dir: task.WorkDir, Stdout: opts.Stdout, Stderr: opts.Stderr}
	job, err := json.Marshal(task)
	if err != nil {
		return spec, err
	}
	if len(job) > maxJobJSON {
		return spec, fmt.Errorf("the task is %d bytes as JOB_JSON, and the limit is %d; move large settings from [executor] to a file", len(job), maxJobJSON)
	}
	threads := strconv.Itoa(max(1, int(math.Ceil(task.Resources.CPU))))
	spec.Env = append(baseEnv(), "OMP_NUM_THREADS="+threads, "GOMAXPROCS="+threads, "PYTHONUNBUFFERED=1")
	spec.Env = append(spec.Env, opts.Env...)
	// A trusted task has the user's environment, and those may be in it.
	spec.Env = slices.DeleteFunc(spec.Env, func(v string) bool {
		return strings.HasPrefix(v, "PORT=") || strings.HasPrefix(v, "INPUT=") || strings.HasPrefix(v, wire.EnvTask)
	})
	spec.Env = append(spec.Env, "SOCKET_PATH="+task.Socket, "WORK_DIR="+task.WorkDir, "PWD="+task.WorkDir, wire.EnvJob+"="+string(job))
	if task.Port != 0 {
		spec.Env = append(spec.Env, "PORT="+strconv.Itoa(task.Port))
	}
	if task.Input != "" {
		spec.Env = append(spec.Env, "INPUT="+task.Input)
	}
	if opts.Trusted {
		return spec, nil
	}

	// Both are hidden folders, so that what programs cache there is not taken
	// for the task's output.
	for name, dir := range map[string]string{"HOME": ".home", "TMPDIR": ".tmp"} {
		dir = filepath.Join(task.WorkDir, dir)
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return spec, err
		}
		spec.Env = append(spec.Env, name+"="+dir)
	}
	spec.Confine, spec.ReadPaths, spec.GPU = true, opts.ReadPaths, len(task.Devices) > 0
	spec.CPU, spec.Memory = task.Resources.CPU, task.Resources.Memory
	if task.Role == sdk.RoleAggregator {
		// It leases little because it is mostly idle, but while it works every
		// trainer waits.
		spec.CPU = max(spec.CPU, 1)
	}
	return spec, nil
}

// deviceEnv says which devices the host was given, and where their libraries are.
func deviceEnv() []string {
	return hostEnv("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "LD_LIBRARY_PATH")
}

// baseEnv is all that a plugin or a task sees of the host's environment.
func baseEnv() []string {
	// For a task, an empty or relative folder would be among its job's files.
	path := slices.DeleteFunc(filepath.SplitList(os.Getenv("PATH")), func(dir string) bool { return !filepath.IsAbs(dir) })
	env := []string{"PATH=" + cmp.Or(strings.Join(path, ":"), "/usr/local/bin:/usr/bin:/bin")}
	return append(env, hostEnv("LANG", "LC_ALL", "TZ")...)
}

func hostEnv(names ...string) (env []string) {
	for _, name := range names {
		if value, ok := os.LookupEnv(name); ok {
			env = append(env, name+"="+value)
		}
	}
	return env
}

// lastWins drops repeated variables, since programs differ on which one counts.
func lastWins(env []string) []string {
	return (&exec.Cmd{Env: env}).Environ()
}
