package e2e

import (
	"encoding/json"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// awaitOutput repeats a command of hypha's until it prints want.
func awaitOutput(t testing.TB, want string, args ...string) {
	t.Helper()
	require.Eventually(t, func() bool {
		out, _ := exec.Command(binary(t), args...).Output()
		return strings.Contains(string(out), want)
	}, scriptPatience, 100*time.Millisecond, "hypha %v never printed %q", args, want)
}

// launch starts a command, and returns the way to wait for it.
func launch(t testing.TB, cmd *exec.Cmd) (wait func() error) {
	require.NoError(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it may have exited
		_ = cmd.Wait()
	})
	return cmd.Wait
}

func TestHostDrainsOnEverySignalEvenWhenItsLogHasNoReader(t *testing.T) {
	if signal.Ignored(syscall.SIGHUP) { // under nohup, which a host would inherit
		signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP)
	}
	for name, signals := range map[string][]syscall.Signal{
		"Ctrl-C": {syscall.SIGINT}, "a service manager": {syscall.SIGTERM}, "a closed terminal": {syscall.SIGHUP, syscall.SIGHUP},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			state, job := filepath.Join(dir, "state"), filepath.Join(dir, "job.toml")
			require.NoError(t, os.WriteFile(job, []byte(`kind = "run"
workers.executor = "process"
executor.command = ["sh", "-c", "echo began; until test -e end; do sleep 0.1; done; echo finished"]`), 0o600))
			reader, log, err := os.Pipe()
			require.NoError(t, err)
			defer log.Close()
			host := exec.Command(binary(t), "host", "--json", "--state", state, "--allow-commands", "--drain", "10m", "--cpu", "1")
			host.Stdout, host.Stderr, host.SysProcAttr = log, log, &syscall.SysProcAttr{Setpgid: true}
			wait := launch(t, host)
			awaitOutput(t, "peer_id", "status", "--json", "--state", state)
			require.NoError(t, reader.Close())
			awaitOutput(t, "job", "job", "run", job, "--detach", "--json", "--state", state)
			awaitOutput(t, "began", "job", "logs", "job", "--state", state)

			for _, s := range signals {
				require.NoError(t, syscall.Kill(-host.Process.Pid, s)) // a terminal tells the whole group
			}
			// Only a host that drains has this to say of a further job.
			out, err := exec.Command(binary(t), "job", "run", job, "--detach", "--json", "--state", state).Output()
			require.NoError(t, err)
			var second struct{ ID string }
			require.NoError(t, json.Unmarshal(out, &second))
			awaitOutput(t, "shutting down", "job", "show", second.ID, "--state", state)

			folders, _ := filepath.Glob(filepath.Join(state, "tasks/*/work"))
			require.Len(t, folders, 1)
			require.NoError(t, os.WriteFile(filepath.Join(folders[0], "end"), nil, 0o600))
			require.NoError(t, wait())
		})
	}
}
