package worker

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/sdk"
)

var fixed = Grants{Named: map[string]Named{"lm": {Plugin: "process", Command: []string{"python", "-m", "lm"}}}}

func TestCommandsAreOfferedOnlyIfAllowedOrNamed(t *testing.T) {
	plugins := map[string]sdk.Capabilities{"mlp": {}, "process": {Commands: true}}
	require.Equal(t, []string{"lm", "mlp"}, fixed.Executors(plugins))
	require.Equal(t, []string{"mlp", "process"}, Grants{Commands: true}.Executors(plugins))
}

func TestAJobCannotChooseWhatANamedExecutorRuns(t *testing.T) {
	// Go matches JSON keys without regard to case.
	for _, settings := range []string{`{"command":["id"]}`, `{"Command":["id"]}`, `{"ENV":{"LD_PRELOAD":"x"}}`} {
		_, err := fixed.launch("lm", control.Task{Settings: json.RawMessage(settings)})
		require.ErrorContains(t, err, "fixed program", settings)
	}
	_, err := fixed.launch("lm", control.Task{Files: []control.File{{Path: ".local/lib/usercustomize.py"}}})
	require.ErrorContains(t, err, "hidden files")

	l, err := fixed.launch("lm", control.Task{Settings: json.RawMessage(`{"model":"m"}`)})
	require.NoError(t, err)
	require.JSONEq(t, `{"model":"m","command":["python","-m","lm"]}`, string(l.settings))
	require.Equal(t, []string{"PYTHONSAFEPATH=1", "HYPHA_FIXED_PROGRAM=1"}, l.env)
}

func TestAnInputCannotBeAHiddenFileEither(t *testing.T) {
	_, err := fixed.launch("lm", control.Task{Input: &control.File{Path: ".home/.local/lib/usercustomize.py"}})
	require.ErrorContains(t, err, "hidden files")
}

func TestLibrariesAreNeverLoadedFromAmongAJobsFiles(t *testing.T) {
	t.Setenv("LD_LIBRARY_PATH", "/opt/cuda/lib:lib;.::/usr/lib/wsl/lib:")
	for executor, g := range map[string]Grants{
		"mlp": {Env: []string{"LD_LIBRARY_PATH"}},
		"lm":  {Named: map[string]Named{"lm": {Plugin: "gpu"}}},
	} {
		l, err := g.launch(executor, control.Task{})
		require.NoError(t, err)
		require.Equal(t, "/opt/cuda/lib:/usr/lib/wsl/lib", lookup(l.env, "LD_LIBRARY_PATH"), executor)
	}
}

func TestModulesAreNeverImportedFromAmongAJobsFiles(t *testing.T) {
	g := Grants{Named: map[string]Named{"lm": {Plugin: "process", Env: map[string]string{"PYTHONPATH": "/opt/site:"}}}}
	l, err := g.launch("lm", control.Task{})
	require.NoError(t, err)
	require.Equal(t, "/opt/site", lookup(l.env, "PYTHONPATH"))
}

func TestSecretsAreHiddenInOutput(t *testing.T) {
	t.Setenv("HF_TOKEN", "hf_operator")
	l, err := Grants{Env: []string{"HF_TOKEN"}}.launch("mlp", control.Task{
		Settings: json.RawMessage(`{"token":"hf_theirs","tokenizer":"distilgpt2","env":{"WANDB_API_KEY":"0123456"}}`),
	})
	require.NoError(t, err)
	require.Equal(t, "[hidden] [hidden] [hidden] distilgpt2", l.secrets.Replace("hf_operator hf_theirs 0123456 distilgpt2"))
}
