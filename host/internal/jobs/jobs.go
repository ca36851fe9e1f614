// Package jobs is a scheduler as users see it: it takes job files, and its
// views have the fields of every kind. The kinds are the packages below it.
package jobs

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/serve"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/scheduler"
)

// A View is a job as `job show` reports it.
type View struct {
	scheduler.View
	*train.Training
	serve.Service
}

// A Detail is all that there is to show of a job.
type Detail struct {
	View
	train.Charts
}

// A Submission is a job that a user on this machine hands in.
type Submission struct {
	Job jobfile.Job `json:"job"`
	Out string      `json:"out,omitempty"` // absolute; by default a folder in the host's state
	// Continue has the host's latest job go on with this file instead, if it is unfinished.
	Continue bool `json:"continue,omitempty"`
	// Revises names a job that is to do so.
	Revises string `json:"revises,omitempty"`
}

// As gives a scheduler's answer its type.
func As[T any](answer any, err error) (typed T, _ error) {
	if err == nil {
		err = scheduler.Recode(answer, &typed)
	}
	return typed, err
}

// Submit checks a job, and starts it.
func Submit(s *scheduler.Scheduler, sub Submission) (View, error) {
	if err := sub.Job.Check(); err != nil {
		return View{}, err
	}
	files, err := sub.Files()
	if err != nil {
		return View{}, err
	}
	plain := scheduler.Submission{Files: files, Out: sub.Out, Revises: sub.Revises}
	plain.Text, _ = json.Marshal(sub.Job) // Check has refused what JSON cannot hold
	if all := s.List(); sub.Continue && len(all) > 0 && all[len(all)-1].Common.State != scheduler.Succeeded {
		last := all[len(all)-1].Common
		// Two commands' results would be mixed, and nothing would show it.
		if last.Name != sub.Job.Name && last.Tasks != nil && last.Tasks.Done > 0 {
			return View{}, fmt.Errorf("%s holds results of the unfinished job %q; give this job that name to go on with it, or another --out%s", sub.Out, last.Name, orFresh)
		}
		plain.Revises = last.ID
	}
	view, err := As[View](s.Submit(plain))
	if _, fixed := errors.AsType[*scheduler.FixedError](err); fixed && sub.Continue {
		err = fmt.Errorf("%w%s", err, orFresh)
	}
	return view, err
}

// Files lists those that travel with the job.
func (sub Submission) Files() (scheduler.Files, error) {
	var paths []string
	for _, written := range sub.Job.Files {
		paths = append(paths, sub.Job.Path(written))
	}
	return scheduler.FindFiles(sub.Job.Dir, paths, sub.Out)
}

const orFresh = ", or add --fresh to give that work up"

// Finish ends a job's training now, as a success.
func Finish(s *scheduler.Scheduler, id string) (View, error) {
	view, err := As[View](s.Show(id, false))
	switch {
	case err != nil:
		return view, err
	case view.Kind != jobfile.KindTrain:
		return view, fmt.Errorf("job %s trains no model, so it cannot finish early; `hypha job cancel %[1]s` stops it, and keeps its results", view.ID)
	case view.Training != nil && view.Samples == 0:
		return view, fmt.Errorf("job %s has trained on nothing yet; wait for its first round, or run `hypha job cancel %[1]s`", view.ID)
	}
	return As[View](s.Finish(view.ID))
}

// An Export asks for a job's weights as a model.
type Export struct {
	Out  string `json:"out"`            // absolute
	Best string `json:"best,omitempty"` // a metric; by default the latest weights
}
