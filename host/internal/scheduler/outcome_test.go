package scheduler

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/catalog"
)

func TestAnOutcomeThatTheDiskRefusesIsReportedAndRecordedLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		working, full := newStore(t), newStore(t)
		require.NoError(t, full.Close())
		s := &Scheduler{Config: Config{Dir: t.TempDir(), Catalog: catalog.Catalog{Now: time.Now}, Logger: slog.New(slog.DiscardHandler)}, store: full, ctx: t.Context()}
		j := s.newJob(record{ID: "j", Progress: Progress{State: Running}})
		e := &execution{job: j, over: make(chan struct{})}
		e.ctx, e.cancel = context.WithCancel(s.ctx)
		s.jobs, j.execution = map[string]*job{"j": j}, e
		s.running.Go(e.finish)

		_, err := s.Cancel("j")
		require.ErrorContains(t, err, "has stopped, but that cannot be recorded")
		time.Sleep(time.Hour)
		e.locked(func() { s.store = working })
		s.running.Wait()
		records, err := working.records()
		require.NoError(t, err)
		require.Equal(t, Cancelled, records[0].State)
	})
}
