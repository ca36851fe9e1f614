package jobfile

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"
)

const least = "kind = \"train\"\n[data]\ndataset = \"données\"\n[workers]\nexecutor = \"mlp\"\n"

func TestDefaultsFollowTheKeysThatAreGiven(t *testing.T) {
	job, err := Parse("dir/small.toml", []byte(least+"count = 4\nmemory = '2 GB'\n[train]\ncodec = 'topk'\nfragments = 3\nouter_momentum = 0"), 0)
	require.NoError(t, err)
	require.Equal(t, "small", job.Name)
	require.Equal(t, []any{4, int64(12800), int64(2e9), 1.5, 0.0, 1},
		[]any{job.Workers.Min, job.Train.SamplesPerRound, job.Train.AggregatorMemory.Bytes, job.Train.OuterRate, job.Train.OuterMomentum, job.Train.Overlap})
}

func TestALocalNetworkSetsTheCount(t *testing.T) {
	for lines, want := range map[string][2]int{"": {3, 3}, "count = 8": {3, 3}, "count = 8\nmin = 2": {3, 2}, "count = 2": {2, 2}} {
		job, err := Parse("j.toml", []byte(least+lines), 3)
		require.NoError(t, err)
		require.Equal(t, want, [2]int{job.Workers.Count, job.Workers.Min}, lines)
	}
	_, err := Parse("j.toml", []byte(least+"min = 4"), 3)
	require.ErrorContains(t, err, "--local 3 is too few")
}

func TestAMistakeNamesItsPlaceAndItsFix(t *testing.T) {
	for lines, want := range map[string]string{
		"cont = 2":                      `j.toml:6:1: unknown key "workers.cont"; the nearest known key is "workers.count"`,
		"epochs = 2":                    `it belongs under [data]`,
		"name = 'x'":                    `it belongs at the top of the file`,
		"[trian]\ncodec = 'int8'":       `the nearest known key is "train"`,
		"count = '2'":                   `j.toml:6:9: workers.count must be a whole number`,
		"count = 2.5":                   `workers.count must be a whole number`,
		"memory = 512":                  `"512" is not a size`,
		"memory = '1,5GB'":              `is not a size`,
		"cpu = 0,5":                     `decimal point`,
		"cpu = nan":                     `workers.cpu must be`,
		"strategy = “value”":            `straight quotes`,
		`strategy = "C:\Users"`:         `single quotes`,
		"count = 2\nmin = 3":            `workers.min is 3`,
		"bid = 2\nmax_price = 1":        `at least workers.bid`,
		"[train]\ncodec = 'int3'":       `train.codec is "int3"`,
		"[train]\ngrace = 5":            `is not a length of time`,
		"[executor]\nrate = inf":        `nan or inf`,
		"[metrics]\naim_url = 'host:1'": `must be a URL`,
	} {
		_, err := Parse("j.toml", []byte(least+lines), 0)
		require.ErrorContains(t, err, "j.toml", lines)
		require.ErrorContains(t, err, want, lines)
	}
}

func TestWindowsEditorsChangeNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "j.toml")
	want, err := Parse(path, []byte(least), 0)
	require.NoError(t, err)
	crlf := strings.ReplaceAll(least, "\n", "\r\n")
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	require.NoError(t, err)
	for _, saved := range []string{"\ufeff" + crlf, wide} {
		require.NoError(t, os.WriteFile(path, []byte(saved), 0o600))
		got, err := Load(path, 0)
		require.NoError(t, err)
		require.Equal(t, want, got)
	}
	require.Equal(t, filepath.Join(want.Dir, "src", "a.py"), want.Path(`src\a.py`))
}

func TestAJobSurvivesJSONWithItsNumbersAsWritten(t *testing.T) {
	job, err := Parse("j.toml", []byte(least+"[executor]\nrate = 1.0\nseed = 9007199254740993\nsizes = [2.0, 3]"), 0)
	require.NoError(t, err)
	text, err := json.Marshal(job)
	require.NoError(t, err)
	var back Job
	require.NoError(t, json.Unmarshal(text, &back))
	settings, err := json.Marshal(back.Executor)
	require.NoError(t, err)
	require.Equal(t, `{"rate":1.0,"seed":9007199254740993,"sizes":[2.0,3]}`, string(settings))
	back.Executor = job.Executor
	require.Equal(t, job, back)
}

func FuzzParse(f *testing.F) {
	f.Add(least + "[executor]\na = {b = [1]}\n[train]\nfragments = 2")
	f.Add("workers.count.x = 1\n[[data]]\n[train.x]")
	f.Fuzz(func(t *testing.T, text string) {
		if job, err := Parse("j.toml", []byte(text), 0); err == nil {
			require.NoError(t, job.Check())
		} else {
			require.ErrorContains(t, err, "j.toml")
		}
	})
}
