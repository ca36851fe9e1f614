//go:build full

package plugin

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	gobuild "github.com/hypha-host/hypha/host/internal/plugin/build"
	"github.com/hypha-host/hypha/host/internal/plugin/manifest"
	"github.com/hypha-host/hypha/host/internal/plugin/scaffold"
	"github.com/hypha-host/hypha/sdk"
)

const examples = "../../../examples/plugins"

func conforms(t *testing.T, path string) {
	t.Helper()
	trial, err := Test(t.Context(), path, Config{Stock: stock, CacheDir: filepath.Join(scratch, "cache")})
	must(t, err)
	if len(trial.Results) < 3 {
		t.Errorf("only these checks ran: %v", trial.Results)
	}
	for _, r := range trial.Results {
		if r.Err != nil {
			t.Errorf("%s: %s: %v", path, r.Rule, r.Err)
		}
	}
}

// installExample builds an example outside the checkout, checks it and loads it.
func installExample(t *testing.T, name string) *Set {
	source, dir := filepath.Join(examples, name), t.TempDir()
	m, err := manifest.Read(source)
	must(t, err)
	must(t, os.CopyFS(filepath.Join(dir, name), os.DirFS(source)))
	if c, err := os.ReadFile(filepath.Join(source, "limit.c")); err == nil {
		if _, err := exec.LookPath("clang"); err != nil && os.Getenv("CI") == "" {
			t.Skip("this test needs clang and lld")
		}
		command := strings.Fields(strings.Split(string(c), "\n")[1])[1:] // as its comment gives it
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Dir = filepath.Join(dir, name)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	} else {
		must(t, os.WriteFile(filepath.Join(dir, name, m.File), read(t, build(t, source, m.Runtime)), 0o600))
	}
	conforms(t, filepath.Join(dir, name))
	return load(t, Config{Dir: dir, Kinds: allKinds})
}

func TestExampleArbiterAsksMoreOnABusyWorker(t *testing.T) {
	one := sdk.Resources{CPU: 1}
	worker := sdk.Worker{Total: sdk.Resources{CPU: 4}, Free: sdk.Resources{CPU: 3}, Price: 1}
	d, err := installExample(t, "surge").Rank(t.Context(), worker, []sdk.Request{{ID: "a", Resources: one}, {ID: "b", Resources: one}})
	if err != nil || d[0].Price != 2 || d[1].Price != 3 {
		t.Errorf("got %v, %v", d, err)
	}
}

func TestExampleStrategyTakesTheIdleWorker(t *testing.T) {
	offers := []sdk.Offer{{ID: "cheap", Load: 0.5}, {ID: "idle", Price: 9}}
	if ids, err := installExample(t, "roomy").Choose(t.Context(), "roomy", sdk.Need{Count: 1}, offers); err != nil || ids[0] != "idle" {
		t.Errorf("got %v, %v", ids, err)
	}
}

func TestExampleValidatorInGoLimitsLifetimes(t *testing.T) {
	errs := installExample(t, "shortlived").Validate(t.Context(), []sdk.Record{
		{Subject: sdk.SubjectRecord, Expires: time.Now().Add(time.Hour)},
		{Subject: sdk.SubjectRecord, Expires: time.Now().Add(48 * time.Hour)},
	})
	must(t, errs[0])
	wantError(t, errs[1], "48 hours")
}

func TestExampleValidatorInCLimitsSizes(t *testing.T) {
	s := installExample(t, "limit-c")
	must(t, ask(t, s, "key", large[:1024]...))
	wantError(t, ask(t, s, "key", large...), "over 1 KiB")
}

func TestNewPluginOfEveryKindAndRuntimeBuildsAndConforms(t *testing.T) {
	t.Setenv("GOPROXY", "off")
	for _, kind := range append(allKinds, Validator) {
		for _, runtime := range runtimes {
			// Go's build cache goes by path, so one folder saves compiling the SDK again.
			dir := filepath.Join(scratch, "fresh")
			must(t, os.RemoveAll(dir))
			_, err := scaffold.New(scaffold.Plugin{Dir: dir, Kind: kind, Runtime: runtime})
			must(t, err)
			built, err := gobuild.Plugin(t.Context(), dir, t.Output())
			must(t, err)
			conforms(t, dir)
			if runtime == manifest.WASM && (kind == Executor || kind == Validator) {
				conforms(t, built.File) // as a bare module, in each form
			}
		}
	}
}

func TestTrialFailsAPluginThatBreaksItsPromises(t *testing.T) {
	dir := t.TempDir()
	install(t, dir, "liar", "process", unruly(t, "process"), fields{"kind": "strategy"})
	trial, err := Test(t.Context(), filepath.Join(dir, "liar"), Config{})
	must(t, err)
	for _, r := range trial.Results {
		wantError(t, r.Err, `strategy "liar"`)
	}
}
