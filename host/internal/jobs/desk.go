package jobs

import (
	"context"
	"fmt"

	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/scheduler"
)

// A Desk is where a user's jobs are: on this host, or on another.
type Desk interface {
	Submit(context.Context, Submission) (View, error)
	// List returns the jobs, oldest first.
	List(context.Context) ([]View, error)
	// Act does one of the Verbs to a job.
	Act(ctx context.Context, verb, id string) (View, error)
	Logs(ctx context.Context, id string, offset int64) (scheduler.Page, error)
	Export(ctx context.Context, id string, e Export) (train.Exported, error)
}

// Verbs are the commands that take a job, and answer with its view.
var Verbs = []string{"show", "cancel", "resume", "finish", "remove"}

// Local is the Desk of this host's scheduler.
type Local struct{ Scheduler *scheduler.Scheduler }

func (l Local) Submit(_ context.Context, sub Submission) (View, error) {
	return Submit(l.Scheduler, sub)
}

func (l Local) List(context.Context) ([]View, error) { return As[[]View](l.Scheduler.List(), nil) }

func (l Local) Act(_ context.Context, verb, id string) (View, error) {
	switch s := l.Scheduler; verb {
	case "show":
		return As[View](s.Show(id, false))
	case "cancel":
		return As[View](s.Cancel(id))
	case "resume":
		return As[View](s.Resume(id))
	case "finish":
		return Finish(s, id)
	case "remove":
		return As[View](s.Remove(id))
	}
	return View{}, fmt.Errorf("this host cannot %.20q a job; upgrade hypha there", verb)
}

func (l Local) Logs(_ context.Context, id string, offset int64) (scheduler.Page, error) {
	return l.Scheduler.Logs(id, offset)
}

func (l Local) Export(_ context.Context, id string, e Export) (train.Exported, error) {
	job, err := l.Scheduler.Saved(id)
	if err != nil {
		return train.Exported{}, err
	}
	return train.Export(job, e.Out, e.Best)
}
