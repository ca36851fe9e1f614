package worker

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk"
)

// Grants is what a worker's operator lets jobs do.
type Grants struct {
	Commands bool // may a job bring its own command or script?
	Hosts    []string
	Env      []string // names of variables to pass on
	Paths    []string
	Disk     int64
	GPUs     []string // from ChooseGPUs; nil lends all but an integrated one
	Named    map[string]Named
	Private  map[string]Private

	// Own says that jobs are the operator's own. They get its whole environment
	// and files, and no limits.
	Own bool
}

// Named is a fixed program that jobs may ask for by name.
type Named struct {
	Plugin  string
	Command []string
	Env     map[string]string
}

// Executors returns the names that jobs may ask for.
func (g Grants) Executors(plugins map[string]sdk.Capabilities) []string {
	names := slices.AppendSeq(slices.Collect(maps.Keys(plugins)), maps.Keys(g.Named))
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool {
		return g.refusal(auction.Part{Executor: name}, plugins) != ""
	})
}

// plugin returns the name of the plugin behind an executor.
func (g Grants) plugin(executor string) string { return cmp.Or(g.Named[executor].Plugin, executor) }

// refusal completes "the worker ...", or is empty if the worker may run p.
func (g Grants) refusal(p auction.Part, plugins map[string]sdk.Capabilities) string {
	_, fixed := g.Named[p.Executor]
	switch can, ok := plugins[g.plugin(p.Executor)]; {
	case !ok:
		return fmt.Sprintf("lacks the executor %q", p.Executor)
	case can.Commands && !fixed && !g.Commands:
		return "does not run jobs' own commands (allow_commands is off)"
	case p.Resources.GPU > 0 && !slices.ContainsFunc(g.Lent(plugins), func(d sdk.Device) bool { return slices.Contains(can.Devices, d) }):
		return fmt.Sprintf("has no GPU for the executor %q", p.Executor)
	}
	return ""
}

// A launch is how a task is to be started.
type launch struct {
	plugin   string
	settings json.RawMessage
	env      []string
	secrets  *strings.Replacer
}

func (g Grants) launch(executor string, spec control.Task) (launch, error) {
	l := launch{plugin: executor, settings: spec.Settings}
	if g.Own {
		l.env = os.Environ()
	}
	passed := g.Env
	if name := g.plugin(executor); name == "gpu" || name == "python" {
		passed = append(slices.Clip(passed), libraryPath) // the driver's libraries may be there
	}
	for _, name := range passed {
		if value, ok := os.LookupEnv(name); ok {
			l.env = append(l.env, name+"="+value)
		}
	}
	if g.Commands {
		l.env = append(l.env, "HYPHA_ALLOW_COMMANDS=1")
	}
	settings := map[string]json.RawMessage{}
	if len(spec.Settings) > 0 && string(spec.Settings) != "null" {
		if err := json.Unmarshal(spec.Settings, &settings); err != nil {
			return l, fmt.Errorf("the job's [executor] table: %w", err)
		}
	}
	l.secrets = redactor(settings, l.env)

	named, fixed := g.Named[executor]
	for name, value := range named.Env {
		l.env = append(l.env, name+"="+value)
	}
	if !g.Commands {
		anchorSearchPaths(l.env)
	}
	if !fixed {
		return l, nil
	}
	// The job must not choose the program, nor slip code into it by way of the
	// environment or of files that an interpreter loads unasked.
	for key := range settings {
		if lower := strings.ToLower(key); lower == "command" || lower == "env" && !g.Commands {
			return l, fmt.Errorf("the executor %q is a fixed program on this worker; remove executor.%s", executor, key)
		}
	}
	if !g.Commands {
		files := spec.Files
		if spec.Input != nil {
			files = append(slices.Clip(files), *spec.Input)
		}
		for _, f := range files {
			if strings.Contains("/"+f.Path, "/.") {
				return l, fmt.Errorf("the executor %q takes no hidden files on this worker; remove %q from files", executor, f.Path)
			}
		}
		l.env = append(l.env, "PYTHONSAFEPATH=1", "HYPHA_FIXED_PROGRAM=1")
	}
	settings["command"], _ = json.Marshal(named.Command)
	l.plugin = named.Plugin
	l.settings, _ = json.Marshal(settings)
	return l, nil
}

const libraryPath = "LD_LIBRARY_PATH"

// anchorSearchPaths keeps only the absolute folders of the paths on which code
// is found. An empty one, as `export PYTHONPATH=/x:$PYTHONPATH` leaves, is the
// current folder, and an executor starts among the job's files.
func anchorSearchPaths(env []string) {
	for i, entry := range env {
		if name, list, _ := strings.Cut(entry, "="); name == libraryPath || name == "PYTHONPATH" {
			dirs := strings.FieldsFunc(list, func(r rune) bool { return r == ':' || r == ';' })
			env[i] = name + "=" + strings.Join(slices.DeleteFunc(dirs, func(dir string) bool { return dir[0] != '/' }), ":")
		}
	}
}

var secretName = regexp.MustCompile(`(?i)(^|[_-])(token|secret|password|api_?key)$`)

// redactor hides the values of settings and variables with names such as
// "token" and "HF_TOKEN" in whatever a task prints.
func redactor(settings map[string]json.RawMessage, env []string) *strings.Replacer {
	var pairs []string
	hide := func(name, value string) {
		if secretName.MatchString(name) && len(value) >= 6 {
			pairs = append(pairs, value, "[hidden]")
		}
	}
	var walk func(map[string]json.RawMessage)
	walk = func(table map[string]json.RawMessage) {
		for name, raw := range table {
			var text string
			var inner map[string]json.RawMessage
			if json.Unmarshal(raw, &text) == nil {
				hide(name, text)
			} else if json.Unmarshal(raw, &inner) == nil {
				walk(inner)
			}
		}
	}
	walk(settings)
	for _, entry := range env {
		name, value, _ := strings.Cut(entry, "=")
		hide(name, value)
	}
	return strings.NewReplacer(pairs...)
}
