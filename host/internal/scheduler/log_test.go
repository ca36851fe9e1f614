package scheduler

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestWhatTheDiskRefusedIsLoggedOnceItHasRoom(t *testing.T) {
	l := &jobLog{path: filepath.Join(t.TempDir(), "log.jsonl"), now: time.Now, logger: slog.New(slog.DiscardHandler)}
	defer l.close()
	l.note("first")
	good := l.file
	readOnly, err := os.Open(l.path)
	require.NoError(t, err)
	defer readOnly.Close()
	l.file = readOnly
	l.note("second")
	l.file = good
	l.note("third")

	s := &Scheduler{jobs: map[string]*job{"j": {log: l, storedJob: storedJob{ID: "j"}}}}
	page, err := s.Logs("j", 0)
	require.NoError(t, err)
	var texts []string
	for _, e := range page.Entries {
		texts = append(texts, e.Text)
	}
	require.Equal(t, []string{"first", "second", "third"}, texts)
}
