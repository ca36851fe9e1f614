package cli

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

// prepareFile runs the command on one file, in a folder of its own.
func prepareFile(t *testing.T, name, data, flags string) (stdout, stderr string, err error) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile(name, []byte(data), 0o600))
	var out, errOut strings.Builder
	cmd := newPrepareCommand()
	cmd.PersistentFlags().Bool("json", false, "")
	cmd.SetOut(&out)
	cmd.SetErr(&errOut)
	cmd.SetArgs(append([]string{name}, strings.Fields(flags)...))
	err = cmd.ExecuteContext(t.Context())
	return out.String(), errOut.String(), err
}

func TestPrepareKeepsNotesOutOfItsJSON(t *testing.T) {
	stdout, stderr, err := prepareFile(t, "t.csv", "Title\na;y\n1.234;x\n;z\n", "--out d --label y --decimal , --fill 0 --holdout 0.5 --json")
	require.NoError(t, err)
	require.Contains(t, stderr, "note: t.csv: skipped")
	var got prepareSummary
	require.NoError(t, json.Unmarshal([]byte(stdout), &got))
	d, err := dataset.Open("d")
	require.NoError(t, err)
	require.Equal(t, prepareSummary{"d", d.Manifest.Digest(), 1, 1, 2, d.Manifest.Size(), d.Manifest.Tensors, []string{"x", "z"},
		[]int64{0, 1}, []int64{1, 0}, map[string][]string{"number": {"a"}}}, got)
}

func TestPrepareShowsClassNamesHarmlessly(t *testing.T) {
	stdout, _, err := prepareFile(t, "t.csv", "a,label\n1,\x1b[31mred\n", "--out d")
	require.NoError(t, err)
	require.Contains(t, stdout, "red")
	require.NotContains(t, stdout, "\x1b")
}

func TestPrepareHoldsOutNoTextWhenToldSo(t *testing.T) {
	stdout, _, err := prepareFile(t, "t.txt", "abcdefgh\n", "--out d --context 4 --holdout 0")
	require.NoError(t, err)
	require.Contains(t, stdout, "2 rows to train on and 0 to test")
}

func TestPrepareNamesABadFlag(t *testing.T) {
	for _, flag := range []string{"--out=", "--holdout=10", "--holdout=-1", "--context=0", "--stride=65", "--resize=32", "--separator=ab", "--decimal=;", "--format=xls", "--fill=nan", "--dates=ymd"} {
		_, _, err := prepareFile(t, "t.csv", "a,label\n1,x\n", "--out d "+flag)
		name, _, _ := strings.Cut(flag, "=")
		require.ErrorContains(t, err, name)
		require.IsType(t, usagef(""), err, flag)
		require.NoDirExists(t, "d")
	}
}

func TestPrepareRefusesASecondLabel(t *testing.T) {
	_, _, err := prepareFile(t, "t.csv", "a,y1,y2\n1,0.5,0.1\n", "--out d --label y1 --label y2")
	require.ErrorContains(t, err, `"y1" is already named`)
	require.NoDirExists(t, "d")
}

func TestPrepareSumsUpClassesAndColumns(t *testing.T) {
	stdout, _, err := prepareFile(t, "t.csv", "a,b,c,d,label\n1,red,yes,2024-01-05,x\n2,blue,no,2024-01-06,x\n3,red,no,2024-01-07,y\n", "--out d")
	require.NoError(t, err)
	require.Contains(t, stdout, `
  classes (2): x, y
    to train on: x (2), y (1)
  number columns (1): a
  category columns (1): b
  yes/no columns (1): c
  date columns (1): d
`)
}
