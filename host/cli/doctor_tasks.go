package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/data/prepare"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/sdk"
)

// trialPatience allows for importing PyTorch from a cold disk.
const trialPatience = 3 * time.Minute

// emptyModule is a WASI command whose _start returns at once.
const emptyModule = "\x00asm\x01\x00\x00\x00" + "\x01\x04\x01\x60\x00\x00" + "\x03\x02\x01\x00" + "\x07\x0a\x01\x06_start\x00\x00" + "\x0a\x04\x01\x02\x00\x0b"

// A trialHost is a host of doctor's own, the one member of its network, that
// confines tasks as the operator's would. It leaves out the operator's arbiter,
// which may well refuse.
type trialHost struct {
	dir    string
	state  string
	worker *admin.WorkerStatus
}

// checkTasks runs a small job through each executor.
func checkTasks(ctx context.Context, user host.Config, gpus []sdk.Device, add func(string, finding)) (err error) {
	dir, err := os.MkdirTemp("", "hypha-doctor-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	t := trialHost{dir: dir, state: filepath.Join(dir, "state")}
	if err := t.writeInputs(ctx); err != nil {
		return err
	}
	// It runs commands, so it must not serve the machine's other users.
	if _, err := membership.StoreIn(t.state).Init(time.Now()); err != nil {
		return err
	}
	cfg := host.Config{
		StateDir: t.state, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Datasets: filepath.Join(dir, "datasets"), Stock: user.Stock,
		CPU: 2, Memory: 2 * gpuTrialMemory, GPUs: user.GPUs, Grants: user.Grants,
	}
	cfg.Grants.AllowCommands, cfg.Grants.Executors = true, nil
	if len(gpus) == 0 {
		cfg.GPUs = nil
	}
	h, err := host.Start(ctx, cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, h.Close()) }()
	var status admin.Status
	if err := admin.Call(ctx, t.state, http.MethodGet, "/status", nil, &status); err != nil {
		return err
	}
	t.worker = status.Worker
	add("confinement", checkConfinement(t.worker.Limits))

	const report = "see `hypha status` for the limits on tasks, and send this report to Hypha's maintainers"
	add("task process", t.try(ctx, "process", commandJob("process", "", nil, "sh", "-c", `: >"$TMPDIR/a" && : >"$HOME/a" && echo it ran a shell`), report))
	add("task wasm", t.try(ctx, "wasm", "kind = 'run'\nfiles = ['empty.wasm']\n"+workersTable("wasm")+"[executor]\nmodule = 'empty.wasm'", report))
	add("task mlp, aggregate", t.try(ctx, "mlp", "kind = 'train'\n"+workersTable("mlp")+"[data]\ndataset = 'rows'", report))
	if _, replaced := user.Grants.Executors["python"]; user.Grants.AllowCommands && !replaced {
		add("task python", t.tryPython(ctx))
	}
	for _, name := range slices.Sorted(maps.Keys(user.Grants.Executors)) {
		add("task "+name, t.tryNamed(ctx, user.Grants.Executors[name]))
	}
	if len(gpus) > 0 {
		add("task gpu", t.tryGPUs(ctx, gpus, user.Grants.Executors))
	}
	return nil
}

func (t trialHost) writeInputs(ctx context.Context) error {
	table := filepath.Join(t.dir, "rows.csv")
	rows := "x,y,label\n"
	for i := range 64 {
		rows += fmt.Sprintf("%d.5,%d.5,%d\n", i, i%2, i%2)
	}
	if err := errors.Join(os.WriteFile(table, []byte(rows), 0o600), os.WriteFile(filepath.Join(t.dir, "empty.wasm"), []byte(emptyModule), 0o600)); err != nil {
		return err
	}
	_, err := prepare.Run(ctx, prepare.Options{Source: table, Out: filepath.Join(t.dir, "datasets", "rows"), Label: "label"})
	return err
}

func checkConfinement(limits string) finding {
	switch {
	case strings.Contains(limits, "no Landlock"):
		return findingf(checkWarning, "%s", limits).withFix("lend only to schedulers that you trust, or run the host on Linux 5.19 or later, with Landlock on")
	case strings.Contains(limits, "Landlock v1,"):
		return findingf(checkWarning, "%s", limits).withFix("on Ubuntu 22.04, install linux-generic-hwe-22.04; or stay, and run no tasks that move files between folders")
	}
	return findingf(checkPassed, "%s", limits)
}

func workersTable(executor string) string {
	return fmt.Sprintf("[workers]\nexecutor = '%s'\nretries = 0\n", executor)
}

// commandJob returns a job file. JSON's strings and lists are TOML's too.
func commandJob(executor, resources string, env map[string]string, command ...string) string {
	quote := func(v any) []byte {
		text, _ := json.Marshal(v) // only strings
		return text
	}
	job := fmt.Sprintf("kind = 'run'\n%s%s\n[executor]\ncommand = %s\n[executor.env]\n", workersTable(executor), resources, quote(command))
	for name, value := range env {
		job += fmt.Sprintf("%s = %s\n", quote(name), quote(value))
	}
	return job
}

// tryPython makes the smallest environment, which downloads what hypha_bridge needs.
func (t trialHost) tryPython(ctx context.Context) finding {
	if _, err := exec.LookPath("uv"); err != nil {
		return findingf(checkSkipped, "uv is not on the PATH, so this worker takes no job for that executor")
	}
	const script = "import sys, hypha_bridge; print('uv made an environment with Python', sys.version.split()[0])"
	if err := os.WriteFile(filepath.Join(t.dir, "trial.py"), []byte(script), 0o600); err != nil {
		return findingf(checkFailed, "%v", err)
	}
	return t.try(ctx, "python", "kind = 'run'\n"+workersTable("python")+"[executor]\nscript = 'trial.py'",
		"list the variables of your index or proxy in task_env, and a Python outside the system's folders in task_paths")
}

func isPython(program string) bool { return strings.HasPrefix(filepath.Base(program), "python") }

// tryNamed cannot give an operator's program real work, whose settings it does
// not know. It sees that a task can reach the program, and Python its module.
func (t trialHost) tryNamed(ctx context.Context, e host.Executor) finding {
	command := []string{"sh", "-c", `found=$(command -v "$0") && case $found in /*) test -x "$found" && head -c1 "$found" >/dev/null; esac && echo "a task can read $found"`, e.Command[0]}
	if isPython(e.Command[0]) && len(e.Command) > 2 && e.Command[1] == "-m" {
		const find = "import sys, importlib.util as u; m = sys.argv[1]; print('a task finds', m) if u.find_spec(m) else sys.exit('no module ' + m)"
		command = []string{e.Command[0], "-c", find, e.Command[2]}
	}
	return t.try(ctx, "process", commandJob("process", "", e.Env, command...), "install "+e.Command[0]+" with what it needs, and list their folders in task_paths")
}

// try runs a job, and reports what it printed.
func (t trialHost) try(ctx context.Context, executor, file, fix string) finding {
	if !slices.Contains(t.worker.Executors, executor) {
		return findingf(checkSkipped, "this program has no such executor")
	}
	printed, err := t.run(ctx, file)
	if err != nil {
		return findingf(checkFailed, "%s", strings.TrimSpace(printed+"\n"+err.Error())).withFix(fix)
	} else if executor == "mlp" {
		printed = "it trained a small model"
	}
	return findingf(checkPassed, "%s", cmp.Or(printed, "it ran"))
}

func (t trialHost) run(ctx context.Context, file string) (stdout string, err error) {
	job, err := jobfile.Parse(filepath.Join(t.dir, "doctor.toml"), []byte(file), 0)
	if err != nil {
		return "", err
	}
	var view jobs.View
	if err := admin.Call(ctx, t.state, http.MethodPost, "/jobs", jobs.Submission{Job: job}, &view); err != nil {
		return "", err
	}
	for start := time.Now(); !view.State.Ended() && err == nil && wait.Sleep(ctx, 50*time.Millisecond); {
		if time.Since(start) > trialPatience {
			err = fmt.Errorf("it was still %s after %v. %s", view.State, trialPatience, view.Reason)
			return "", errors.Join(err, admin.Call(ctx, t.state, http.MethodPost, "/jobs/cancel?id="+view.ID, nil, nil))
		}
		err = admin.Call(ctx, t.state, http.MethodGet, "/jobs/show?id="+view.ID, nil, &view)
	}
	var log scheduler.Page
	if err = cmp.Or(err, admin.Call(ctx, t.state, http.MethodGet, "/jobs/logs?id="+view.ID, nil, &log)); err == nil && view.State != scheduler.Succeeded {
		err = errors.New(view.Reason)
	}
	var printed bytes.Buffer
	for _, entry := range log.Entries {
		if entry.Stream == scheduler.Stdout {
			fmt.Fprintln(&printed, entry.Text)
		}
	}
	return strings.TrimSpace(printed.String()), err
}
