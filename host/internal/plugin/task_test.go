package plugin

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/sdk"
)

func startTask(t *testing.T, s *Set, executor string, task sdk.Task, opts TaskOptions) (Running, *logBook) {
	t.Helper()
	l, err := launcher.New(launcher.Config{Hide: []string{scratch}})
	must(t, err)
	t.Cleanup(func() { l.Close() })
	log := new(logBook)
	opts.Stdout, opts.Stderr = log, log
	running, err := s.StartTask(l, executor, task, opts)
	must(t, err)
	return running, log
}

func script(t *testing.T, text string) sdk.Task {
	settings, err := json.Marshal(fields{"command": []string{"sh", "-c", text}})
	must(t, err)
	return sdk.Task{ID: "t", WorkDir: t.TempDir(), Socket: "/bridge", Settings: settings, Resources: sdk.Resources{CPU: 1.5, Memory: 1 << 30}}
}

func TestTaskGetsItsOwnEnvironmentAndNoOther(t *testing.T) {
	t.Setenv("SECRET", "hunter2")
	s := load(t, Config{Stock: stock, Kinds: []Kind{Executor}})
	task := script(t, "env")
	task.Port, task.Input = 8080, "slice"
	running, log := startTask(t, s, "process", task, TaskOptions{Env: []string{"LISTED=yes", "WORK_DIR=/"}})
	must(t, running.Wait())
	env := "\n" + log.String()
	for _, want := range []string{"SOCKET_PATH=/bridge\n", "WORK_DIR=" + task.WorkDir + "\n", `JOB_JSON={"task_id":"t"`, "PORT=8080\n", "INPUT=slice\n",
		"HOME=" + task.WorkDir, "TMPDIR=" + task.WorkDir, "OMP_NUM_THREADS=2\n", "LISTED=yes\n"} {
		if !strings.Contains(env, "\n"+want) {
			t.Errorf("%q is not in %s", want, env)
		}
	}
	if strings.Contains(env, "hunter2") || strings.Contains(env, "HYPHA_") {
		t.Errorf("too much is in %s", env)
	}
}

func TestTaskEndsAsItsCommandDid(t *testing.T) {
	for _, inProcess := range []bool{false, true} {
		s := load(t, Config{Stock: stock, Kinds: []Kind{Executor}, InProcess: inProcess})
		running, _ := startTask(t, s, "process", script(t, "exit 3"), TaskOptions{})
		wantError(t, running.Wait(), "exit status 3")

		running, log := startTask(t, s, "process", script(t, "trap 'echo saved; exit 0' TERM; echo ready; while :; do sleep 0.05; done"), TaskOptions{})
		eventually(t, "the task is ready", func() bool { return strings.Contains(log.String(), "ready") })
		running.Stop()
		if err := running.Wait(); err != nil || !strings.Contains(log.String(), "saved") {
			t.Errorf("got %v after %s", err, log)
		}
	}
}

func TestOutOfMemoryNamesTheKeyToRaise(t *testing.T) {
	task := script(t, "head -c 1000000000 /dev/zero | tail -n 1 | sleep 600")
	task.Resources.Memory = 128 << 20
	running, _ := startTask(t, load(t, Config{Stock: stock, Kinds: []Kind{Executor}}), "process", task, TaskOptions{})
	wantError(t, running.Wait(), "out of memory", "128 MiB", "workers.memory")
}

func TestRunningTaskFinishesOnTheVersionThatStartedIt(t *testing.T) {
	for runtime, form := range map[string]string{"process": "process", "wasm": "command"} {
		t.Run(runtime, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			install(t, dir, "patient", runtime, unruly(t, form), fields{"kind": "executor"})
			if raceDetector && runtime == "wasm" {
				install(t, dir, wasmRunner, "process", read(t, build(t, "../../../executors/wasm/cmd", "process")), fields{"kind": "executor"})
			}
			s := load(t, Config{Dir: dir, Stock: stock, Kinds: []Kind{Executor}, Settings: map[string]fields{"patient": {"word": "world"}}})
			task := sdk.Task{Name: "hello", WorkDir: t.TempDir(), Resources: sdk.Resources{CPU: 2}}
			running, log := startTask(t, s, "patient", task, TaskOptions{})

			must(t, os.RemoveAll(filepath.Join(dir, "patient")))
			eventually(t, "the executor is withdrawn", func() bool { return len(s.Executors()) == 2 })
			must(t, os.WriteFile(filepath.Join(task.WorkDir, "go"), nil, 0o600))
			if err := running.Wait(); err != nil || log.String() != "hello world\n" {
				t.Errorf("got %v after %q", err, log)
			}
			eventually(t, "its copy is deleted", func() bool {
				entries, _ := os.ReadDir(s.store.dir.Name())
				return !slices.ContainsFunc(entries, func(e os.DirEntry) bool {
					_, err := os.Stat(filepath.Join(s.store.dir.Name(), e.Name(), wasmRunner))
					return err != nil
				})
			})
		})
	}
}
