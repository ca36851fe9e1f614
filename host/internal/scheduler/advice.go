package scheduler

import (
	"errors"
	"time"

	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/host/internal/wait"
	"github.com/hypha-host/hypha/sdk"
)

// A run's questions go to the plugins from goroutines of their own, so that a
// slow plugin holds up nothing but its answer.

func (t *training) consultStrategy() {
	for {
		var plan round.Plan
		select {
		case plan = <-t.plans:
		case <-t.ctx.Done():
			return
		}
		shares, err := t.s.Plugins.Share(t.ctx, t.Spec.Workers.Strategy, plan.Round)
		t.locked(func() {
			if err == nil {
				err = t.run.Planned(plan, shares, time.Now())
			}
			if err != nil && t.planError == "" && t.ctx.Err() == nil {
				t.planError = err.Error()
				t.log.note("the strategy %q failed, so the last plan stands: %v", t.Spec.Workers.Strategy, err)
			}
			t.act()
		})
	}
}

func (t *training) consultValidators() {
	for t.judge.Wait(t.ctx) {
		var cases []round.Judgement
		t.locked(func() { cases, t.judgements = t.judgements, nil })
		records := make([]sdk.Record, len(cases))
		for i, c := range cases {
			records[i] = sdk.Record{Subject: sdk.SubjectUpdate, Sender: c.Sender, Update: c.Update}
		}
		verdicts := t.s.Plugins.Validate(t.ctx, records)
		if errors.Is(errors.Join(verdicts...), plugin.ErrUnavailable) {
			wait.Sleep(t.ctx, t.Spec.Train.Grace.Duration) // or a lone trainer would retrain in a tight loop
		}
		t.locked(func() {
			for i, c := range cases {
				t.run.Judged(c.Delta, verdicts[i], !errors.Is(verdicts[i], plugin.ErrUnavailable), time.Now())
			}
			t.act()
		})
	}
}
