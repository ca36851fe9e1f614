package jobfile

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func loadChanged(t *testing.T, changes ...string) (Job, error) {
	path := filepath.Join(t.TempDir(), "job.toml")
	text := "kind = 'run'\n[Workers]\nExecutor = 'mlp'\n[executor]\nrate = 1.0\nrevision = 'main'\nlora = {rank = 8, alpha = 16}\n"
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return Load(path, 0, changes...)
}

func TestAChangeIsAsIfItWereInTheFile(t *testing.T) {
	job, err := loadChanged(t, "workers.count=2", "WORKERS.count = 3", "name=007", "workers.memory=2GiB", "train.stall=1d", `files=["a b"]`, "workers.bid=1")
	require.NoError(t, err)
	require.Equal(t, []any{3, 3, "007", int64(2 << 30), 24 * time.Hour, false, []string{"a b"}, 1.0},
		[]any{job.Workers.Count, job.Workers.Min, job.Name, job.Workers.Memory.Bytes, job.Train.Stall.Duration, job.Train.Auto.Stall, job.Files, job.Workers.Bid})
}

func TestAChangedSettingHasTheTypeThatItsWriterMeant(t *testing.T) {
	job, err := loadChanged(t, "executor.a=1e-4", "executor.B=.5", "executor.c=True", "executor.d=org/model=1", "executor.e=[1, 2]",
		`executor.f="3"`, "executor.revision=123", "executor.lora.rank=4", `executor."x.y"=`, "executor.env.V=3.10", `executor.env.W="a"`)
	require.NoError(t, err)
	text, err := json.Marshal(job.Executor)
	require.NoError(t, err)
	require.Equal(t, `{"B":0.5,"a":0.0001,"c":true,"d":"org/model=1","e":[1,2],"env":{"V":"3.10","W":"a"},"f":"3","lora":{"alpha":16,"rank":4},"rate":1.0,"revision":"123","x.y":""}`, string(text))
}

func TestABadChangeIsNamed(t *testing.T) {
	for change, want := range map[string]string{
		"data.epochs":          "write KEY=VALUE",
		"=3":                   "write KEY=VALUE",
		"data.epoch=3":         `"data.epoch=3": unknown key "data.epoch"; the nearest known key is "data.epochs"`,
		"data.epochs=many":     "data.epochs must be a whole number",
		"data.epochs=0":        "data.epochs must be from 1",
		"workers.memory=512":   "workers.memory",
		"executor.rate.x=1":    "executor.rate is not a table",
		"executor.list=[sh,x]": "needs quotes",
	} {
		_, err := loadChanged(t, change)
		require.ErrorContains(t, err, want, change)
	}
}
