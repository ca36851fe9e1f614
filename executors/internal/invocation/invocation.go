// Package invocation reads what a job's [executor] table says about running a
// program, for the executors that do so.
package invocation

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"strconv"
	"strings"

	"github.com/hypha-host/hypha/sdk"
)

// An Invocation is a task's settings. Keys that nobody asks for are the
// program's own.
type Invocation struct {
	// Env is the job's env table, and the variables that describe the task.
	Env map[string]string

	settings map[string]json.RawMessage
}

// Of reads a task's settings.
func Of(task sdk.Task) (*Invocation, error) {
	job, err := json.Marshal(task)
	if err != nil {
		return nil, err
	}
	own := map[string]string{"SOCKET_PATH": task.Socket, "WORK_DIR": task.WorkDir, "JOB_JSON": string(job)}
	if task.Port != 0 {
		own["PORT"] = strconv.Itoa(task.Port)
	}
	if task.Input != "" {
		own["INPUT"] = task.Input
	}
	in := &Invocation{Env: own}
	if len(task.Settings) > 0 {
		if err := json.Unmarshal(task.Settings, &in.settings); err != nil {
			return nil, fmt.Errorf("the job's [executor] must be a table: %w", err)
		}
	}
	var table map[string]json.RawMessage
	if raw := in.settings["env"]; raw != nil && json.Unmarshal(raw, &table) != nil {
		return nil, errors.New(`executor.env must be a table, such as { MODE = "fast" }`)
	}
	env := map[string]string{}
	for name, raw := range table {
		value, ok := scalar(raw)
		if !ok || name == "" || strings.ContainsAny(name, "=\x00") {
			return nil, fmt.Errorf("executor.env: %q must be a variable's name, and its value a string or a number", name)
		}
		env[name] = in.expand(value)
	}
	maps.Copy(env, own)
	in.Env = env
	return in, nil
}

// String returns a setting, or "" if it is absent.
func (in *Invocation) String(key string) (string, error) {
	var s string
	if raw := in.settings[key]; raw != nil && json.Unmarshal(raw, &s) != nil {
		return "", fmt.Errorf("executor.%s must be a string", key)
	}
	return s, nil
}

// Args returns a list setting with each {NAME} of Env replaced.
func (in *Invocation) Args(key string) ([]string, error) {
	var list []json.RawMessage
	if raw := in.settings[key]; raw != nil && json.Unmarshal(raw, &list) != nil {
		return nil, fmt.Errorf(`executor.%s must be a list with one word in each string, such as ["sh", "count.sh"]`, key)
	}
	args := make([]string, len(list))
	for i, raw := range list {
		arg, ok := scalar(raw)
		if !ok {
			return nil, fmt.Errorf("executor.%s: item %d must be a string or a number", key, i+1)
		}
		args[i] = in.expand(arg)
	}
	return args, nil
}

var placeholder = regexp.MustCompile(`\$?\{\w+\}`)

// expand leaves other braces alone, and a shell's ${NAME} to the shell.
func (in *Invocation) expand(s string) string {
	return placeholder.ReplaceAllStringFunc(s, func(match string) string {
		if value, ok := in.Env[match[1:len(match)-1]]; ok && match[0] == '{' {
			return value
		}
		return match
	})
}

func scalar(raw json.RawMessage) (string, bool) {
	switch raw[0] {
	case '{', '[', 'n':
		return "", false
	case '"':
		var s string
		err := json.Unmarshal(raw, &s)
		return s, err == nil && !strings.Contains(s, "\x00")
	}
	return string(raw), true
}
