package python

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/hypha-host/hypha/sdk"
)

const (
	maxText      = 1 << 20 // of a requirements file, and of the part of a script in which its header is sought
	maxIncludes  = 32
	oldestPython = ">=3.10" // that hypha_bridge runs on
)

// A recipe is all that an environment is made from. Equal ones share it.
type recipe struct {
	Python string `json:"python"` // the versions that will do
	// Found is the worker's interpreter for those, if it has one. An environment does not outlive it.
	Found        string         `json:"found,omitempty"`
	Dependencies []string       `json:"dependencies"`           // as in pyproject.toml
	Requirements string         `json:"requirements,omitempty"` // as in requirements.txt
	Constraints  string         `json:"constraints,omitempty"`  // likewise
	UV           map[string]any `json:"uv,omitempty"`           // the header's [tool.uv], with indexes and sources
}

// extras are those of hypha_bridge's pyproject.toml, under "" what it always needs.
var extras = map[string][]string{
	"":             {"blake3>=0.4", "numpy>=1.24"},
	"torch":        {"torch>=2.4"},
	"transformers": {"torch>=2.4", "transformers>=5", "peft", "jinja2>=3.1.6", "pyarrow"},
	"aim":          {"aim>=3.29,<4"},
}

var (
	header     = regexp.MustCompile(`(?m)^# /// script[ \t]*\n((?:#(?: .*)?\n)*)# ///[ \t]*$`)
	headerOpen = regexp.MustCompile(`(?m)^# /// script[ \t]*$`)
	comment    = regexp.MustCompile(`(?m)^# ?`)
	bridgeName = regexp.MustCompile(`(?i)^\s*hypha[-_.]+bridge\s*(?:\[([^\]]*)\])?\s*(?:$|[<>=!~@;(#])`)
	include    = regexp.MustCompile(`^\s*(-[rc]\s*|--(?:requirement|constraint)[ =]\s*)(\S+)`)
)

// readRecipe joins the script's PEP 723 header and the job's requirements.
func readRecipe(ctx context.Context, task sdk.Task, script string) (*recipe, error) {
	r := &recipe{Python: oldestPython, Dependencies: slices.Clone(extras[""])}
	text, err := readText(filepath.Join(task.WorkDir, script))
	if err != nil {
		return nil, err
	}
	if err := r.addHeader(text); err != nil {
		return nil, fmt.Errorf("the header of %s: %w", script, err)
	}
	var settings struct{ Requirements any }
	if err := json.Unmarshal(task.Settings, &settings); err != nil {
		return nil, err
	}
	var lines []string
	switch given := settings.Requirements.(type) {
	case nil:
	case string:
		path, err := findFile("requirements", given, task.WorkDir)
		if err != nil {
			return nil, fmt.Errorf("%w, and packages go in a list, such as [%q]", err, given)
		}
		if lines, err = r.readRequirements(task.WorkDir, path, map[string]bool{}); err != nil {
			return nil, err
		}
	default:
		if text, _ := json.Marshal(given); json.Unmarshal(text, &lines) != nil {
			return nil, errors.New(`executor.requirements must be a list, such as ["torch", "peft"], or the name of a file`)
		}
	}
	if lines, err = withoutBridge(lines); err != nil {
		return nil, err
	}
	r.Requirements = strings.Join(lines, "\n")
	if found, err := exec.CommandContext(ctx, "uv", "python", "find", "--no-project", "--no-config", "--system", r.Python).Output(); err == nil {
		r.Found, _ = filepath.EvalSymlinks(strings.TrimSpace(string(found)))
	}
	return r, nil
}

func (r *recipe) addHeader(script string) error {
	block := header.FindStringSubmatch(script)
	if block == nil && headerOpen.MatchString(script) {
		return errors.New(`it does not end; start each of its lines with "# ", and close it with the line "# ///"`)
	} else if block == nil {
		return nil
	}
	var keys struct {
		Python       string `toml:"requires-python"`
		Dependencies []string
		Tool         struct{ UV map[string]any }
	}
	if err := toml.Unmarshal([]byte(comment.ReplaceAllString(block[1], "")), &keys); err != nil {
		return err
	}
	if keys.Python != "" {
		r.Python += "," + keys.Python
	}
	if sources, ok := keys.Tool.UV["sources"].(map[string]any); ok {
		for name := range sources {
			if bridgeName.MatchString(name) {
				delete(sources, name)
			}
		}
	}
	listed, err := withoutBridge(keys.Dependencies)
	r.Dependencies, r.UV = append(r.Dependencies, listed...), keys.Tool.UV
	return err
}

// withoutBridge replaces hypha_bridge with what its extras need. On PyPI, anyone could take that name.
func withoutBridge(requirements []string) (rest []string, err error) {
	for _, line := range requirements {
		match := bridgeName.FindStringSubmatch(line)
		if match == nil {
			rest = append(rest, line)
			continue
		}
		for extra := range strings.SplitSeq(strings.ToLower(match[1]), ",") {
			needs, known := extras[strings.TrimSpace(extra)]
			if !known {
				return nil, fmt.Errorf("hypha_bridge has no extra %q; list the packages themselves", strings.TrimSpace(extra))
			}
			rest = append(rest, needs...)
		}
	}
	return rest, nil
}

// readRequirements returns a file's lines, with those of the files that it includes. It adds their constraints to r.
func (r *recipe) readRequirements(work, path string, seen map[string]bool) (lines []string, err error) {
	if seen[path] {
		return nil, nil
	} else if seen[path] = true; len(seen) > maxIncludes {
		return nil, fmt.Errorf("executor.requirements includes more than %d files; merge them", maxIncludes)
	}
	text, err := readText(filepath.Join(work, path))
	if err != nil {
		return nil, fmt.Errorf("executor.requirements includes %s, which was not sent; add it to files", path)
	} else if len(text) >= maxText {
		return nil, fmt.Errorf("%s is over 1 MiB, which no list of requirements is; name another file in executor.requirements", path)
	}
	for line := range strings.SplitSeq(text, "\n") {
		if match := include.FindStringSubmatch(line); match != nil && !strings.Contains(match[2], "://") {
			more, err := r.readRequirements(work, filepath.Join(filepath.Dir(path), slashed(match[2])), seen)
			if err != nil {
				return nil, err
			} else if strings.Contains(match[1], "-c") {
				r.Constraints += strings.Join(more, "\n") + "\n"
			} else {
				lines = append(lines, more...)
			}
		} else if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	return lines, nil
}

// readText returns the start of a file, however its editor saved it. PowerShell's
// `pip freeze >` writes UTF-16.
func readText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(f, unicode.BOMOverride(transform.Nop)), maxText))
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)), err
}

func slashed(path string) string { return strings.ReplaceAll(path, `\`, "/") }
