package cli

import (
	"context"
	_ "embed"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/dustin/go-humanize"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/worker"
	"github.com/hypha-host/hypha/sdk"
)

// gpuTrialMemory is enough for PyTorch with a vendor's libraries.
const gpuTrialMemory = 8 << 30

//go:embed doctor_gpu.sh
var gpuTrial string

// checkGPUs lists the machine's devices, and returns those that would be lent.
func checkGPUs(ctx context.Context, cfg host.Config) (finding, []sdk.Device) {
	var said complaints
	set, err := plugin.Load(ctx, plugin.Config{Stock: cfg.Stock, Kinds: []plugin.Kind{plugin.Executor}, Logger: slog.New(&said)})
	if err != nil {
		return findingf(checkSkipped, "the executors do not load: %v", err), nil
	}
	executors := set.Executors()
	_ = set.Close() // which waits for the last of what they printed
	all := worker.Devices(executors)
	ids, err := worker.ChooseGPUs(cfg.GPUs, all)
	var lent []sdk.Device
	if err == nil {
		lent = worker.Grants{GPUs: ids}.Lent(executors)
	}
	var lines []string
	for i, d := range all {
		line := fmt.Sprintf("%d: %s, %s, %s", i, d.Name, humanize.IBytes(uint64(d.Memory)), d.ID)
		if !slices.Contains(lent, d) {
			line += "; not lent, unless --gpus lists it"
		}
		lines = append(lines, line)
	}
	detail := strings.Join(append(lines, said.lines...), "\n")
	switch {
	case err != nil:
		return findingf(checkFailed, "%s", strings.TrimSpace(fmt.Sprintf("%s\ngpus is %s, which names no one device each", detail, join(cfg.GPUs)))).
			withFix("give --gpus the numbers or ids of devices that are listed here"), nil
	case len(said.lines) > 0:
		return findingf(checkWarning, "%s", detail).withFix("see that the vendor's tool works for the host's user, with the host's PATH and LD_LIBRARY_PATH"), lent
	case len(all) == 0:
		return findingf(checkSkipped, "none: neither nvidia-smi, rocm-smi nor amd-smi is installed and lists one"), nil
	}
	return findingf(checkPassed, "%s", detail), lent
}

// complaints is a log that keeps what the executors print, and their failures.
type complaints struct {
	mu    sync.Mutex
	lines []string
}

func (*complaints) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelInfo }
func (c *complaints) WithAttrs([]slog.Attr) slog.Handler             { return c }
func (c *complaints) WithGroup(string) slog.Handler                  { return c }

func (c *complaints) Handle(_ context.Context, r slog.Record) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	r.Attrs(func(a slog.Attr) bool {
		if a.Key == "line" || a.Key == "error" {
			c.lines = append(c.lines, a.Value.String())
		}
		return true
	})
	return nil
}

// tryGPUs leases every device, and uses the Python that the operator's GPU jobs would.
func (t trialHost) tryGPUs(ctx context.Context, gpus []sdk.Device, named map[string]host.Executor) finding {
	python := host.Executor{Command: []string{"python3"}}
	for _, name := range slices.Sorted(maps.Keys(named)) {
		if e := named[name]; e.Plugin == "gpu" && isPython(e.Command[0]) {
			python = e
			break
		}
	}
	command := []string{"sh", "-c", gpuTrial, python.Command[0]}
	for _, d := range gpus {
		command = append(command, d.Vendor, d.ID)
	}
	resources := fmt.Sprintf("gpu = %d\nmemory = '%dB'", len(gpus), gpuTrialMemory)
	f := t.try(ctx, "gpu", commandJob("gpu", resources, python.Env, command...),
		"install the build of PyTorch for this GPU, add the host's user to the groups render and video, and list the driver's folders in task_paths; "+
			"if the same Python opens it outside Hypha, send this report to Hypha's maintainers")
	if f.Status == checkPassed && strings.Contains(f.Detail, "no PyTorch") {
		f.Status, f.Fix = checkWarning, "install PyTorch for "+python.Command[0]+", and list its folder in task_paths"
	}
	return f
}
