package scaffold

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
)

var update = flag.Bool("update", false, "rewrite the templates that follow from go.mod")

const root = "../../../.."

func goTool(t *testing.T, dir string, env []string, args ...string) string {
	t.Helper()
	var diagnostics strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(os.Environ(), env...), &diagnostics
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go %v: %v\n%s%s", args, err, out, &diagnostics)
	}
	return string(out)
}

// With the versions and sums of our own go.mod, a new plugin builds from the
// module cache that building hypha filled.
func TestRequirementsAreThoseOfTheSDK(t *testing.T) {
	const format = `{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}}{{end}}{{end}}`
	modules := strings.Split(strings.TrimSpace(goTool(t, root, nil, "list", "-deps", "-f", format, "./sdk/...")), "\n")
	slices.Sort(modules)
	sums, err := os.ReadFile(filepath.Join(root, "go.sum"))
	if err != nil {
		t.Fatal(err)
	}
	requirements := "go " + goTool(t, root, nil, "list", "-m", "-f", "{{.GoVersion}}") + "\nrequire (\n"
	var sum string
	for _, module := range slices.Compact(modules) {
		requirements += fmt.Sprintf("\t%s // indirect\n", module)
		for line := range strings.Lines(string(sums)) {
			if strings.HasPrefix(line, module+" ") || strings.HasPrefix(line, module+"/go.mod ") {
				sum += line
			}
		}
	}
	for path, want := range map[string]string{"templates/requirements.tmpl": requirements + ")\n", "templates/go.sum.tmpl": sum} {
		if *update {
			if err := os.WriteFile(path, []byte(want), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if got, _ := os.ReadFile(path); string(got) != want {
			t.Errorf("%s is out of date; run go generate in this folder", path)
		}
	}
}

func TestNewPluginAndTheWholeSDKBuildWithNoNetwork(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "small")
	if _, err := New(Plugin{Dir: dir, Kind: manifest.Validator, Runtime: manifest.WASM}); err != nil {
		t.Fatal(err)
	}
	if m, err := manifest.Read(dir); err != nil || m.Name != "small" || m.Runtime != manifest.WASM {
		t.Fatalf("got %+v, %v", m, err)
	}
	packages := strings.Fields(goTool(t, root, nil, "list", "./sdk/..."))
	goTool(t, dir, []string{"GOPROXY=off", "GOFLAGS=-mod=readonly", "GOWORK=off"}, append([]string{"build", "./..."}, packages...)...)
}

func TestNewRefusesWithoutTouchingAnything(t *testing.T) {
	dir := t.TempDir()
	for _, c := range [][4]string{{"ok", "strategy", "", "rust"}, {"ok", "arbiter", "wasm", "python"}, {"ok", "arbiter", "", "perl"}, {"ok", "oracle", "wasm"}, {"ok", "arbiter", "jvm"}, {`Bad "Name"`, "arbiter", "wasm"}} {
		if _, err := New(Plugin{Dir: filepath.Join(dir, c[0]), Kind: manifest.Kind(c[1]), Runtime: c[2], Language: c[3]}); !errors.Is(err, ErrUsage) {
			t.Errorf("%q: got %v", c, err)
		}
	}
	if _, err := New(Plugin{Dir: dir, Kind: manifest.Arbiter}); err == nil || !strings.Contains(err.Error(), "already exists") {
		t.Errorf("an existing folder: got %v", err)
	}
	if entries, err := os.ReadDir(dir); err != nil || len(entries) > 0 {
		t.Errorf("got %v, %v", entries, err)
	}
}
