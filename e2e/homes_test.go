//go:build linux && (full || soak)

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A town is a founder and six homes, all on shaped links.
type town struct {
	*lab
	founder     *machine
	founderArgs []string
	homes       map[string]*machine // by peer id
	homeArgs    []string
	dir         string
}

const homes = 6

// newTown serves a dataset of that many rows. Its homes start with more arguments.
func newTown(t testing.TB, rows int, args ...string) *town {
	w := &town{lab: newLab(t), homes: map[string]*machine{}, dir: t.TempDir()}
	w.founder = w.shaped().machine()
	w.founder.hypha("net", "init")
	var table strings.Builder
	table.WriteString("x,label\n")
	for i := range rows {
		fmt.Fprintf(&table, "%d,%d\n", i, i%2)
	}
	w.founder.hypha("data", "prepare", w.file("rows.csv", table.String()), "--label", "label", "--out", filepath.Join(w.dir, "data", "rows"))
	token := w.founder.hypha("net", "invite", "--uses", fmt.Sprint(homes))
	w.founderArgs = []string{"--roles", "gateway,scheduler,data", "--datasets", filepath.Join(w.dir, "data")}
	w.founder.start(w.founderArgs...)
	w.homeArgs = append([]string{"--roles", "worker", "--cpu", "2", "--memory", "8GiB"}, args...)
	for range homes {
		m := w.shaped().machine()
		w.homes[m.start(append(w.homeArgs, "--join", token)...)] = m
	}
	return w
}

func (w *town) file(name, text string) string {
	path := filepath.Join(w.dir, name)
	require.NoError(w.t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

type townJob struct {
	*town `json:"-"`

	ID, State, Reason, Out string
	Rounds, Samples        int
	TotalSamples           int     `json:"total_samples"`
	Overall                float64 `json:"overall_utilisation"`
	TotalBytes             float64 `json:"total_bytes"`
	Workers                []struct {
		PeerID string `json:"peer_id"`
		Role   string
		Active bool
	}
}

func (w *town) submit(text string) *townJob {
	j := &townJob{town: w}
	w.founder.query(j, "job", "run", "--detach", "--out", w.t.TempDir(), w.file("job.toml", text))
	return j
}

func (j *townJob) refresh() *townJob {
	j.t.Helper()
	j.founder.query(j, "job", "show", j.ID)
	require.NotEqual(j.t, "failed", j.State, j.Reason)
	return j
}

// log has both the tasks' lines and the scheduler's.
func (j *townJob) log() string {
	out, err := j.founder.hyphaCommand("job", "logs", j.ID).CombinedOutput()
	require.NoError(j.t, err, "%s", out)
	return string(out)
}

// finish returns when the result was on disk.
func (j *townJob) finish() (at time.Time) {
	for i := 1; at.IsZero(); i++ {
		if _, err := os.Stat(filepath.Join(j.Out, "model.safetensors")); err == nil {
			at = time.Now()
		} else if time.Sleep(20 * time.Millisecond); i%500 == 0 {
			require.Less(j.t, i, 50_000, "the job has not ended:\n%s", j.refresh().log())
		}
	}
	j.await("the job succeeds", func() bool { return j.refresh().State == "succeeded" })
	require.Equal(j.t, j.TotalSamples, j.Samples)
	return at
}

// keepLeases trains 8M weights for two rounds, with checkpoints on the same links.
func keepLeases(t *testing.T, train string) {
	j := newTown(t, 96).submit(`kind = "train"
		workers = { executor = "mlp", count = 6, memory = "1GiB" }
		executor = { hidden = [2828, 2828] }
		data = { dataset = "rows", batch_size = 2 }
		train = { samples_per_round = 48, ` + train + ` }`)
	j.finish()
	require.NotRegexp(t, "lost|failed|returning", j.log())
}
