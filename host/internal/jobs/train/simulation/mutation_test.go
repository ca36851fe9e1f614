//go:build soak

package simulation

import (
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Each case breaks the product in one place, and names the check that must
// then fail on the quick seeds.
var mutations = []struct{ file, sound, broken, check string }{
	{"core/lease/table.go", "!t.Free().Covers(held)", "!t.Total().Covers(held)", "overbooked: "},
	{"core/lease/table.go", "return l.Expires.Add(l.patience)", "return l.Expires.Add(2 * l.patience)", "outlived: "},
	{"core/lease/table.go", "return !fits", "return false", "runs tasks on"},
	{"jobs/train/round/recovery.go", "r.generation++", "r.generation = 1", "disagreed: "},
	{"jobs/train/round/exchange.go", "Samples: p.weight,", "Samples: p.weight + 1,", "miscounted: turn"},
	{"jobs/train/round/exchange.go", "tr.worker] += lot.Rows", "tr.worker] = lot.Rows", "and its tally says"},
	{"jobs/train/round/turn.go", "s.ledger.Used() == s.ledger.Total()", "s.ledger.Used() >= s.ledger.Total()/2", "miscounted: the model holds"},
	{"jobs/train/round/archive.go", "Ledger: a.schedule.ledger.Snapshot()", "Ledger: ledger.Snapshot{}", "are both counted"},
	{"jobs/train/round/order.go", "order.Save = o.archive.saving.Version", "", "stuck: the run waited out"},
	{"scheduler/crew/participant.go", "m.crew.vacate()", "", "has not finished"},
	{"scheduler/crew/participant.go", "c.work.Leave(m)", "", "stuck: "},
	{"scheduler/crew/renew.go", "m.hold.Renewed(sent)", "m.hold.Renewed(sent.Add(lease.Period))", "participants"},
	{"jobs/train/course/course.go", "c.Finishers != nil && c.Crew.Count", "c.Crew.Count", "succeeded without a model"},
}

// foundBy names the tests for the checks that random faults do not reach first.
var foundBy = map[string]string{"runs tasks on": "Scenarios", "participants": "NobodyIsLost", "overbooked: ": "AnyFaults|RunInTurn"}

func TestEachCheckFailsWhenWhatItGuardsIsBroken(t *testing.T) {
	for _, m := range mutations {
		t.Run(m.check, func(t *testing.T) {
			path, err := filepath.Abs("../../../" + m.file)
			require.NoError(t, err)
			source, err := os.ReadFile(path)
			require.NoError(t, err)
			require.Equal(t, 1, strings.Count(string(source), m.sound), "%s has changed", m.file)
			mutant, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
			text, _ := json.Marshal(map[string]any{"Replace": map[string]string{path: mutant}})
			require.NoError(t, os.WriteFile(overlay, text, 0o600))
			require.NoError(t, os.WriteFile(mutant, []byte(strings.Replace(string(source), m.sound, m.broken, 1)), 0o600))
			out, _ := exec.Command("go", "test", "-overlay", overlay, "-vet=off", "-timeout=3m", "-failfast", "-run", cmp.Or(foundBy[m.check], "AnyFaults")).CombinedOutput()
			require.Contains(t, string(out), m.check)
		})
	}
}
