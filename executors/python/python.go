// Package python is the executor that runs a script with the packages that it asks for.
package python

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hypha-host/hypha/executors/gpu"
	"github.com/hypha-host/hypha/executors/internal/invocation"
	"github.com/hypha-host/hypha/sdk"
)

//go:embed plugin.json
var manifest []byte

// ownFolder, in the work folder, has hypha_bridge, and any environment that cannot be kept.
const ownFolder = ".python"

// Plugin returns the executor "python". Every script gets the files of bridge
// as its package hypha_bridge.
func Plugin(bridge fs.FS) sdk.Plugin {
	return sdk.Plugin{Manifest: manifest, New: func() any { return executor{gpu.Plugin().New().(sdk.Executor), bridge} }}
}

// An executor makes the script's command, and leaves devices and running to the executor "gpu".
type executor struct {
	sdk.Executor
	bridge fs.FS
}

func (e executor) Run(ctx context.Context, task sdk.Task) error {
	stdout, stderr := sdk.Output(ctx)
	if task.Step == sdk.StepPrepare {
		var r recipe
		if err := json.Unmarshal(task.Settings, &r); err != nil {
			return err
		}
		return r.prepare(ctx, task, stderr)
	}
	in, err := invocation.Of(task)
	if err != nil {
		return err
	}
	script, err := findScript(in, task.WorkDir)
	if err != nil {
		return err
	}
	r, err := readRecipe(ctx, task, script)
	if err != nil {
		return err
	} else if task.Step == sdk.StepDescribe {
		return json.NewEncoder(stdout).Encode(r)
	}

	own, home := filepath.Join(task.WorkDir, ownFolder), task.Prepared
	if err := errors.Join(os.RemoveAll(own), os.CopyFS(filepath.Join(own, "bridge", "hypha_bridge"), e.bridge)); err != nil {
		return err
	}
	if home == "" {
		fmt.Fprintln(stderr, "installing the script's packages for this task alone; only wheels from an index or a URL are kept for later ones")
		if home = own; r.install(ctx, home, task.WorkDir, stderr) != nil {
			return errors.New("the script's packages cannot be installed, for the reason above; correct executor.requirements, or the script's header")
		}
	}
	if task.Settings, err = command(in, task.Settings, script, filepath.Join(home, venvFolder), filepath.Join(own, "bridge")); err != nil {
		return err
	}
	return e.Executor.Run(ctx, task)
}

func findScript(in *invocation.Invocation, work string) (string, error) {
	name, err := in.String("script")
	if err != nil {
		return "", err
	} else if name == "" {
		return "", errors.New(`the job names no script; set executor.script, such as "train.py"`)
	}
	return findFile("script", name, work)
}

// findFile returns the path in the work folder of a file that a job names. One from
// outside the job file's folder has arrived under its last element.
func findFile(key, name, work string) (string, error) {
	path := filepath.Clean(slashed(name))
	if !filepath.IsLocal(path) {
		path = filepath.Base(path)
	}
	if info, err := os.Stat(filepath.Join(work, path)); err != nil || !info.Mode().IsRegular() {
		return "", fmt.Errorf("executor.%s names %q, and there is no such file; paths are relative to the job file", key, name)
	}
	return path, nil
}

// command returns the settings with which the executor "gpu" runs the script.
// A job may have a command of its own, to start it through torchrun.
func command(in *invocation.Invocation, settings json.RawMessage, script, venv, bridge string) (json.RawMessage, error) {
	var table map[string]json.RawMessage
	args, err := in.Args("args")
	if err = errors.Join(err, json.Unmarshal(settings, &table)); err != nil {
		return nil, err
	}
	if table["command"] == nil {
		table["command"], _ = json.Marshal(append([]string{"python", "./" + script}, args...))
		delete(table, "args")
	}
	env := map[string]any{}
	for name, value := range in.Env {
		if name != "JOB_JSON" {
			env[name] = value
		}
	}
	env["VIRTUAL_ENV"] = venv
	for name, first := range map[string]string{"PATH": filepath.Join(venv, "bin"), "PYTHONPATH": bridge} {
		rest, set := in.Env[name]
		if !set && name == "PATH" {
			rest = os.Getenv(name) // the worker's PYTHONPATH is for another Python
		}
		if env[name] = first; rest != "" {
			env[name] = first + ":" + rest
		}
	}
	table["env"], _ = json.Marshal(env)
	return json.Marshal(table)
}
