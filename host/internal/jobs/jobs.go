// Package jobs is a scheduler as users see it: it takes job files, and its
// views have the fields of every kind. The kinds are the packages below it.
package jobs

import (
	"encoding/json"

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
	// Continue resumes an unfinished job with the same description, files and
	// data instead, if there is one.
	Continue bool `json:"continue,omitempty"`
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
	plain := scheduler.Submission{Dir: sub.Job.Dir, Out: sub.Out}
	plain.Text, _ = json.Marshal(sub.Job) // Check has refused what JSON cannot hold
	for _, written := range sub.Job.Files {
		plain.Files = append(plain.Files, sub.Job.Path(written))
	}
	if sub.Continue {
		plain.Continues = func(text json.RawMessage) bool {
			var earlier jobfile.Job
			// It goes on as it began, so it must not choose what the file now sets.
			was, is := &earlier.Train.Auto, sub.Job.Train.Auto
			return json.Unmarshal(text, &earlier) == nil && essence(earlier) == essence(sub.Job) &&
				(is.Outer || !was.Outer) && (is.Aggregators || !was.Aggregators)
		}
	}
	return As[View](s.Submit(plain))
}

// essence leaves out who does the work, and the place of the job file.
func essence(j jobfile.Job) string {
	j.Dir, j.File, j.Workers = "", "", jobfile.Workers{Executor: j.Workers.Executor}
	// These follow [workers] by default, and the ledger does not depend on them.
	j.Train.AggregatorMemory.Bytes, j.Train.SamplesPerRound = 0, 0
	j.Train.Auto = jobfile.Auto{}
	text, _ := json.Marshal(j)
	return string(text)
}
