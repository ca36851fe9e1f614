//go:build full

package e2e

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// Debian's Python has the YAML package that its docker-compose needs.
const systemPython = "/usr/bin/python3"

func useTool(t *testing.T, name string, args ...string) string {
	t.Helper()
	_, err := exec.LookPath(name)
	need(t, name, err == nil)
	out, err := exec.Command(name, args...).CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func TestSystemdAcceptsTheUnit(t *testing.T) {
	unit, err := os.ReadFile("../deploy/hypha.service")
	require.NoError(t, err)
	require.Contains(t, string(unit), "\nSupplementaryGroups=render video\n")
	path := filepath.Join(t.TempDir(), "hypha.service")
	require.NoError(t, os.WriteFile(path, []byte(strings.Replace(string(unit), "/usr/local/bin/hypha", binary(t), 1)), 0o644))
	require.NotContains(t, useTool(t, "systemd-analyze", "verify", path), "hypha.service") // it only warns of unknown keys
}

// onLoopback returns an environment in which a member listens nowhere else.
func onLoopback(t *testing.T, more ...string) []string {
	return append(append(os.Environ(), "PATH="+filepath.Dir(binary(t))+":"+os.Getenv("PATH"), "HYPHA_LISTEN=/ip4/127.0.0.1/tcp/0"), more...)
}

func TestLaunchdsCommandRunsAHostThatLeavesCleanly(t *testing.T) {
	var agent struct{ ProgramArguments []string }
	require.NoError(t, json.Unmarshal([]byte(useTool(t, systemPython, "-c",
		"import json, plistlib; print(json.dumps(plistlib.load(open('../deploy/hypha.plist', 'rb'))))")), &agent))
	home := filepath.Join(t.TempDir(), "a b")
	require.NoError(t, os.MkdirAll(home+"/Library/Logs", 0o700))
	host := exec.Command(agent.ProgramArguments[0], agent.ProgramArguments[1:]...)
	host.Env = onLoopback(t, "HOME="+home, "XDG_STATE_HOME=")
	wait := launch(t, host)
	awaitOutput(t, "worker", "status", "--state", home+"/.local/state/hypha")
	require.NoError(t, host.Process.Signal(syscall.SIGTERM))
	require.NoError(t, wait())
}

// The services' commands run here without their containers.
func TestComposesGatewayAdmitsItsWorkerAndASlurmJob(t *testing.T) {
	useTool(t, "docker-compose", "-f", "../deploy/compose.yaml", "config")
	var compose struct {
		Services map[string]struct{ Entrypoint, Command []string }
	}
	require.NoError(t, json.Unmarshal([]byte(useTool(t, systemPython, "-c",
		"import json, yaml; print(json.dumps(yaml.safe_load(open('../deploy/compose.yaml'))))")), &compose))
	dir := t.TempDir()
	const gateway = "/ip4/127.0.0.48/tcp/17470" // an address of its own, so the port is free
	start := func(name string, env ...string) {
		s := compose.Services[name]
		cmd := exec.Command(s.Entrypoint[0], append(s.Entrypoint[1:], strings.ReplaceAll(s.Command[0], "$$", "$"))...)
		cmd.Env, cmd.Stderr = onLoopback(t, append(env, "HYPHA_STATE="+filepath.Join(dir, name), "TOKEN="+dir+"/token")...), t.Output()
		launch(t, cmd)
	}
	start("gateway", "GATEWAY="+gateway, "HYPHA_LISTEN="+gateway)
	awaitOutput(t, "private", "status", "--state", dir+"/gateway")
	start("worker")
	awaitOutput(t, "worker", "peers", "--state", dir+"/gateway")

	token, err := os.ReadFile(dir + "/token")
	require.NoError(t, err)
	scratch := t.TempDir()
	job := exec.Command("../deploy/slurm.sh")
	job.Env = onLoopback(t, "HYPHA_JOIN="+strings.TrimSpace(string(token)), "SLURM_TMPDIR="+scratch, "SLURM_CPUS_ON_NODE=3", "SLURM_MEM_PER_CPU=1024")
	wait := launch(t, job)
	t.Cleanup(func() { _ = job.Process.Signal(syscall.SIGTERM); _ = wait() }) // killing the script would leave its host
	awaitOutput(t, `"peers": 2`, "status", "--json", "--state", dir+"/gateway")
	states, _ := filepath.Glob(scratch + "/*")
	require.Len(t, states, 1)
	awaitOutput(t, "3 CPU, 3GiB", "status", "--state", states[0])
	require.NoError(t, job.Process.Signal(syscall.SIGTERM))
	require.NoError(t, wait())
	require.NoDirExists(t, states[0])
}
