//go:build soak

package simulation

import (
	"cmp"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// foundBy names the tests for the checks that random faults do not reach first.
var foundBy = map[string]string{"runs tasks on": "Scenarios", "participants": "NobodyIsLost", "overbooked: ": "AnyFaults|RunInTurn"}

func TestEachCheckFailsWhenWhatItGuardsIsBroken(t *testing.T) {
	for _, m := range mutations {
		t.Run(m.check, func(t *testing.T) {
			path, source := mutate(t, m.file, m.sound, m.broken)
			mutant, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
			text, _ := json.Marshal(map[string]any{"Replace": map[string]string{path: mutant}})
			require.NoError(t, os.WriteFile(overlay, text, 0o600))
			require.NoError(t, os.WriteFile(mutant, []byte(source), 0o600))
			out, _ := exec.Command("go", "test", "-overlay", overlay, "-vet=off", "-timeout=3m", "-failfast", "-run", cmp.Or(foundBy[m.check], "AnyFaults")).CombinedOutput()
			require.Contains(t, string(out), m.check)
		})
	}
}
