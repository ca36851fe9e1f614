package scheduler

import (
	"context"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/data/catalog"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

func TestAnOutcomeThatTheDiskRefusesIsReportedAndRecordedLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		working, full := newStore(t), newStore(t)
		require.NoError(t, full.Close())
		s := &Scheduler{services: &services{Config: Config{Dir: t.TempDir(), Catalog: catalog.Catalog{Now: time.Now}, Logger: slog.New(slog.DiscardHandler)}, Store: full, alive: t.Context()}}
		j := s.newJob(Shared[storedJob]{Common: storedJob{ID: "j", State: Running}})
		e := &Execution{job: j, Crew: crew.New(crew.Config{}), over: make(chan struct{})}
		e.ctx, e.cancel = context.WithCancel(s.alive)
		s.jobs, j.execution = map[string]*job{"j": j}, e
		s.executions.Go(func() {
			<-e.ctx.Done()
			e.finish()
		})

		_, err := s.Cancel("j")
		require.ErrorContains(t, err, "has stopped, but that cannot be recorded")
		time.Sleep(time.Hour)
		e.Do(func() { s.Store = working })
		s.executions.Wait()
		records, err := store.All[storedJob](working, "", jobsTable)
		require.NoError(t, err)
		require.Equal(t, Cancelled, records["j"].State)
	})
}
