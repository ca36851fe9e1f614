package train

import (
	"context"
	"errors"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/jobs/train/estimate"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/sdk"
)

// A run's questions go to the plugins from goroutines of their own, so that a
// slow plugin holds up nothing but its answer.

func (t *training) consultStrategy(ctx context.Context) {
	warned := false
	for {
		var plan round.Plan
		select {
		case plan = <-t.plans:
		case <-ctx.Done():
			return
		}
		plan.Round.Settings = string(t.job.Spec.Strategy)
		shares, err := t.job.Plugins.Share(ctx, t.file.Workers.Strategy, plan.Round)
		t.job.Do(func() {
			if err == nil {
				err = t.Run.Planned(plan, shares, t.job.Now())
			}
			if err != nil && !warned && ctx.Err() == nil {
				warned = true
				t.job.Note("the strategy %q failed, so the last plan stands: %v", t.file.Workers.Strategy, err)
			}
			t.Act()
		})
	}
}

func (t *training) consultPacer(ctx context.Context) {
	for {
		select {
		case timing := <-t.timings:
			timing.Settings = string(t.job.Spec.Strategy)
			// If it fails, the length stands. The user hears of that from its shares.
			if samples, err := t.job.Plugins.Length(ctx, t.file.Workers.Strategy, timing); err == nil {
				t.job.Do(func() {
					t.Run.Paced(samples)
					t.Act()
				})
			}
		case <-ctx.Done():
			return
		}
	}
}

func (t *training) spreads() bool {
	return t.file.Spreads() && !t.job.Plugins.Validates(sdk.SubjectUpdate)
}

func (t *training) spread(bytes int64, links []sdk.Link, answer func([]string)) {
	t.job.Go(func(ctx context.Context) {
		// If it fails, the job keeps the aggregator that it has.
		workers, _ := t.job.Plugins.Spread(ctx, t.file.Workers.Strategy, estimate.DeltaBytes(t.file.Train.Codec, bytes/4), links)
		t.job.Do(func() { answer(workers) })
	})
}

func (t *training) consultValidators(ctx context.Context) {
	for t.judge.Wait(ctx) {
		var cases []round.Judgement
		t.job.Do(func() { cases, t.judgements = t.judgements, nil })
		records := make([]sdk.Record, len(cases))
		for i, c := range cases {
			records[i] = sdk.Record{Subject: sdk.SubjectUpdate, Sender: c.Sender, Update: c.Update}
		}
		verdicts := t.job.Plugins.Validate(ctx, records)
		if errors.Is(errors.Join(verdicts...), plugin.ErrUnavailable) {
			wait.Sleep(ctx, t.file.Train.Grace.Duration) // or a lone trainer would retrain in a tight loop
		}
		t.job.Do(func() {
			for i, c := range cases {
				t.Run.Judged(c.Delta, verdicts[i], !errors.Is(verdicts[i], plugin.ErrUnavailable), t.job.Now())
			}
			t.Act()
		})
	}
}
