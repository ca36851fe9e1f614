package simulation

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Each case breaks the product in one place, and names the check that must
// then fail on the quick seeds.
var mutations = []struct{ file, sound, broken, check string }{
	{"core/lease/table.go", "&l); t.overbooked()", "&l); false", "overbooked: "},
	{"core/lease/table.go", "return l.Expires.Add(l.patience)", "return l.Expires.Add(2 * l.patience)", "outlived: "},
	{"core/lease/table.go", "return !fits", "return false", "runs tasks on"},
	{"jobs/train/round/recovery.go", "r.generation++", "r.generation = 1", "disagreed: "},
	{"jobs/train/round/exchange.go", "p.weight, Scale", "p.weight + 1, Scale", "miscounted: turn"},
	{"jobs/train/round/exchange.go", "tr.worker] += lot.Rows", "tr.worker] = lot.Rows", "and its tally says"},
	{"jobs/train/round/turn.go", "s.ledger.Used() == s.ledger.Total()", "s.ledger.Used() >= s.ledger.Total()/2", "miscounted: the model holds"},
	{"jobs/train/round/archive.go", "Ledger: a.schedule.ledger.Snapshot()", "Ledger: ledger.Snapshot{}", "are both counted"},
	{"jobs/train/round/order.go", "order.Save = o.archive.saving.Version", "", "stuck: the run waited out"},
	{"scheduler/crew/participant.go", "m.crew.vacate()", "", "has not finished"},
	{"scheduler/crew/participant.go", "c.work.Leave(m)", "", "stuck: "},
	{"scheduler/crew/renew.go", "m.hold.Renewed(sent)", "m.hold.Renewed(sent.Add(lease.Period))", "participants"},
	{"jobs/train/course/course.go", "c.Finishers != nil && c.Crew.Count", "c.Crew.Count", "succeeded without a model"},
}

// mutate returns a file's path, and its text with sound replaced by broken.
func mutate(t *testing.T, file, sound, broken string) (path, mutant string) {
	path, err := filepath.Abs("../../../" + file)
	require.NoError(t, err)
	source, err := os.ReadFile(path)
	require.NoError(t, err)
	require.Equal(t, 1, strings.Count(string(source), sound), "%s must have %q in one place", file, sound)
	return path, strings.Replace(string(source), sound, broken, 1)
}

// Only `make soak` builds the mutants, so this tells an edit at once that it has outdated one.
func TestEachMutationStillApplies(t *testing.T) {
	for _, m := range mutations {
		t.Run(m.check, func(t *testing.T) { mutate(t, m.file, m.sound, m.broken) })
	}
}
