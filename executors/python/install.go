package python

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/hypha-host/hypha/sdk"
)

const venvFolder = "venv"

// prepare makes an environment that other jobs will read. So no package's code
// may run meanwhile, as it would to build one from its source.
func (r *recipe) prepare(ctx context.Context, task sdk.Task, log io.Writer) error {
	fmt.Fprintln(log, "installing the script's packages, which this worker will keep for later tasks")
	if err := r.install(ctx, task.WorkDir, task.WorkDir, &progress{to: log}, "--no-build"); err != nil {
		return errors.New("they cannot all be had as wheels")
	}
	if confined(task.WorkDir) {
		// Tasks cannot write here, and would compile every module at each start.
		// -S keeps Python from running the packages' .pth files.
		venv, cores := filepath.Join(task.WorkDir, venvFolder), strconv.Itoa(int(math.Ceil(task.Resources.CPU)))
		fmt.Fprintln(log, "compiling them")
		// Packages ship templates and tests that do not compile.
		_ = exec.CommandContext(ctx, filepath.Join(venv, "bin", "python"), "-I", "-S", "-m", "compileall", "-qq", "-j", cores, filepath.Join(venv, "lib")).Run()
		return errors.Join(ctx.Err(), os.RemoveAll(filepath.Join(os.Getenv("HOME"), ".cache")))
	}
	return nil
}

// confined reports whether a task has a home of its own, and not the user's, with uv's cache in it.
func confined(work string) bool { return filepath.Dir(os.Getenv("HOME")) == work }

// install makes an environment under home. Paths in the recipe are relative to from.
func (r *recipe) install(ctx context.Context, home, from string, log io.Writer, flags ...string) error {
	project, err := toml.Marshal(map[string]any{
		"project": map[string]any{"name": "script", "version": "0", "dependencies": r.Dependencies},
		"tool":    map[string]any{"uv": anchored(r.UV, from)},
	})
	if err != nil {
		return err
	}
	// uv warns of an empty file. The override drops hypha_bridge from the packages' own requirements too.
	for name, text := range map[string]string{
		"pyproject.toml": string(project), "overrides.txt": "hypha_bridge; python_version < '3'\n",
		"requirements.txt": extras[""][0] + "\n" + r.Requirements, "constraints.txt": extras[""][0] + "\n" + r.Constraints,
	} {
		if err := os.WriteFile(filepath.Join(home, name), []byte(text), 0o644); err != nil {
			return err
		}
	}
	uv := func(args ...string) error {
		cmd := exec.CommandContext(ctx, "uv", append(args, "--project", home, "--color", "never")...)
		// uv would trust only its own list of authorities, and not a company's that the system does.
		cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = from, append([]string{"SSL_CERT_DIR=/etc/ssl/certs"}, os.Environ()...), log, log
		return cmd.Run()
	}
	venv := filepath.Join(home, venvFolder)
	if err := uv("venv", "--quiet", "--no-project", "--python", cmp.Or(r.Found, r.Python), venv); err != nil {
		return err
	}
	return uv(append([]string{
		"pip", "install", "--python", venv, "--overrides", filepath.Join(home, "overrides.txt"), "--constraints", filepath.Join(home, "constraints.txt"),
		"-r", filepath.Join(home, "pyproject.toml"), "-r", filepath.Join(home, "requirements.txt"),
	}, flags...)...)
}

// anchored makes the paths among a [tool.uv] table's sources relative to dir, and not to our pyproject.toml.
func anchored(table map[string]any, dir string) map[string]any {
	sources, _ := table["sources"].(map[string]any)
	for _, source := range sources {
		keys, _ := source.(map[string]any)
		if path, ok := keys["path"].(string); ok && !filepath.IsAbs(path) {
			keys["path"] = filepath.Join(dir, path)
		}
	}
	if table == nil {
		return map[string]any{}
	}
	return table
}

// A progress passes uv's lines on until it fails. The task then tries once more
// for itself, and shows the failure if it stands.
type progress struct {
	to      io.Writer
	partial []byte
	failed  bool
}

func (p *progress) Write(text []byte) (int, error) {
	p.partial = append(p.partial, text...)
	for {
		line, rest, whole := bytes.Cut(p.partial, []byte("\n"))
		if !whole {
			return len(text), nil
		}
		start := strings.TrimSpace(string(line))
		if p.failed = p.failed || strings.HasPrefix(start, "error:") || strings.HasPrefix(start, "×"); !p.failed {
			fmt.Fprintf(p.to, "%s\n", line)
		}
		p.partial = rest
	}
}
