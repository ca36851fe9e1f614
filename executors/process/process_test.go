package process_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/executors/process"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/sdktest"
)

func run(t *testing.T, dir, settings string) (string, error) {
	var out strings.Builder
	task := sdk.Task{WorkDir: dir, Socket: "/bridge", Port: 80, Settings: []byte(settings)}
	err := process.Plugin().New().(sdk.Executor).Run(sdk.WithOutput(t.Context(), &out, io.Discard), task)
	return out.String(), err
}

func TestConforms(t *testing.T) { sdktest.Run(t, process.Plugin()) }

func TestOnlyKnownNamesAreReplacedInArguments(t *testing.T) {
	got, err := run(t, t.TempDir(), `{"command": ["sh", "-c", "echo $MODE $PORT \"$@\"", "sh", "{SOCKET_PATH}:{PORT}", "{print}", "${PORT}", "{N}", 7],
		"env": {"MODE": "on-{PORT}", "N": 3, "PORT": "mine"}, "rate": 0.1}`)
	if want := "on-80 80 /bridge:80 {print} ${PORT} 3 7\n"; got != want || err != nil {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestCommandThatCannotRunSaysWhy(t *testing.T) {
	dir := t.TempDir()
	for name, mode := range map[string]os.FileMode{"plain.sh": 0o600, "crlf.sh": 0o700} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\r\n"), mode); err != nil {
			t.Fatal(err)
		}
	}
	for settings, want := range map[string]string{
		`{}`:                         "set executor.command",
		`{"command": "sh count.sh"}`: "must be a list",
		`{"command": ["true"], "env": {"A=": 1}}`:   "executor.env",
		`{"command": ["no-such-program"]}`:          `"no-such-program" is not on this worker's PATH`,
		`{"command": ["./absent"]}`:                 "listed in its files",
		`{"command": ["crlf.sh"]}`:                  `write "./crlf.sh"`,
		`{"command": ["./crlf.sh"]}`:                "not CRLF",
		`{"command": ["./plain.sh"]}`:               "must be executable",
		`{"command": ["sh", "-c", "kill -ILL $$"]}`: "sh: signal: illegal instruction",
	} {
		if _, err := run(t, dir, settings); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", settings, err, want)
		}
	}
}

func TestFixedProgramStartsAmongAJobsFilesOnlyIfAllAreData(t *testing.T) {
	t.Setenv("HYPHA_FIXED_PROGRAM", "1")
	for file, seen := range map[string]bool{
		"rows.csv": true, "model/model.safetensors": true,
		"hypha_bridge/__init__.py": false, "Main.class": false, "libc.so.6": false, "python3": false, "a.dist-info/entry_points.txt": false,
	} {
		dir := t.TempDir()
		path := filepath.Join(dir, file)
		if err := errors.Join(os.Mkdir(dir+"/outputs", 0o700), os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, nil, 0o700)); err != nil {
			t.Fatal(err)
		}
		got, err := run(t, dir, `{"command": ["sh", "-c", "test -e $0 && echo seen; test -e $WORK_DIR/$0 && : >outputs/done", "`+file+`"]}`)
		if _, missing := os.Stat(dir + "/outputs/done"); (got == "seen\n") != seen || err != nil || missing != nil {
			t.Errorf("%s: got %q, %v, %v", file, got, err, missing)
		}
	}
}
