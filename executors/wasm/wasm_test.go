package wasm_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/executors/wasm"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/sdktest"
)

func build(t *testing.T, name, dir string) {
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", filepath.Join(dir, name+".wasm"), "./testdata/"+name)
	cmd.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func run(t *testing.T, task sdk.Task, settings string) (string, error) {
	var out strings.Builder
	task.Settings = []byte(settings)
	err := wasm.Plugin().New().(sdk.Executor).Run(sdk.WithOutput(t.Context(), &out, &out), task)
	return out.String(), err
}

func TestConforms(t *testing.T) { sdktest.Run(t, wasm.Plugin()) }

func TestModuleHasItsWorkFolderAndCannotLeaveIt(t *testing.T) {
	t.Setenv("SECRET", "hunter2")
	outside := t.TempDir()
	work := filepath.Join(outside, "work")
	if err := errors.Join(os.Mkdir(work, 0o700), os.WriteFile(outside+"/secret", nil, 0o600), os.WriteFile(work+"/slice", []byte("hi there"), 0o600),
		os.Symlink("..", work+"/up"), os.Symlink(outside+"/secret", work+"/absolute")); err != nil {
		t.Fatal(err)
	}
	build(t, "files", work)
	out, err := run(t, sdk.Task{WorkDir: work, Input: work + "/slice"}, `{"module": "files.wasm", "args": ["{INPUT}"], "env": {"MODE": "fast"}}`)
	if want := "[/slice] fast \n1 <nil> true\n"; out != want || err == nil || err.Error() != "files.wasm: exit status 3" {
		t.Errorf("got %q, %v; want %q", out, err, want)
	}
	if result, err := os.ReadFile(work + "/result"); string(result) != "hi!" {
		t.Errorf("its result is %q, %v", result, err)
	}
}

func TestModuleThatCannotRunSaysWhy(t *testing.T) {
	work := t.TempDir()
	if err := errors.Join(os.WriteFile(work+"/text", []byte("text"), 0o600), os.WriteFile(work+"/empty", []byte("\x00asm\x01\x00\x00\x00"), 0o600)); err != nil {
		t.Fatal(err)
	}
	for module, want := range map[string]string{
		"": "set executor.module", "absent": "list it in the job's files", "../x": "escapes",
		"text": `not a usable WebAssembly module: it begins with "text"`, "empty": "no -buildmode",
	} {
		if _, err := run(t, sdk.Task{WorkDir: work}, `{"module": "`+module+`"}`); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", module, err, want)
		}
	}
}
