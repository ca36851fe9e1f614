// Package batch is the kind of job that maps a command over the slices of a
// dataset, one task for each.
package batch

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/means"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/output"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
	"github.com/hypha-host/hypha/sdk"
)

// Kind takes the run jobs that have a dataset.
type Kind struct{}

func (Kind) Accepts(s scheduler.Spec) bool { return s.Kind == jobfile.KindRun && s.Data.Dataset != "" }

var _ scheduler.Reviser = Kind{}

// Revise implements scheduler.Reviser.
func (Kind) Revise(tx store.Tx, _ []string) ([]string, error) { return output.Fixed(tx), nil }

type batch struct {
	*scheduler.Execution
	file        jobfile.Job
	results     *output.Results
	total, done int
	rows        int64
	waiting     []*slice
	running     map[*crew.Participant]*slice
	started     bool
	rowsBy      map[string]int64
	failures    map[string]int // by worker
	metrics     means.Means
}

type slice struct {
	dataset.Slice
	number   int // names its folder, which a data node's file name must not
	failedOn []string
	failures int // of those, the ones that were not the worker's fault
	misses   int // times that it could not be fetched
	settling bool
}

func (p *slice) input() string { return "artifacts/" + path.Base(p.File) }

// A slice that cannot be fetched is tried for about as long as a data node takes
// to restart, and for ever while the job has none.
const (
	maxMisses = 20
	missPause = time.Second
)

func (Kind) Begin(e *scheduler.Execution) (_ scheduler.Work, err error) {
	b := &batch{Execution: e, running: map[*crew.Participant]*slice{}, rowsBy: map[string]int64{}, failures: map[string]int{}}
	e.Do(func() { err = b.load() })
	return b, err
}

func (b *batch) load() error {
	results, done, err := output.Open(b.Execution)
	b.results = results
	if err = errors.Join(err, b.Recall(&b.file, nil)); err != nil {
		return err
	}
	all := b.Dataset.Train
	if b.file.Data.Split == "test" {
		if all = b.Dataset.Test; len(all) == 0 {
			return fmt.Errorf("the dataset %q has no test split; remove data.split", b.file.Data.Dataset)
		}
	}
	for i, s := range all {
		if b.total++; done[s.File] {
			b.done, b.rows = b.done+1, b.rows+s.Rows
		} else {
			b.waiting = append(b.waiting, &slice{Slice: s, number: i})
		}
	}
	b.finishIfDone()
	return nil
}

func (b *batch) Needs() []auction.Need {
	left := len(b.waiting) + len(b.running) - (len(b.Participants()) - b.Count(sdk.RoleTask))
	least := min(b.file.Workers.Min, left)
	if b.started {
		least = min(least, 1)
	}
	return []auction.Need{b.file.Need(sdk.RoleTask, least, min(b.file.Workers.Count, left))}
}

func (b *batch) Join(m *crew.Participant) {
	b.started = true
	b.next(m)
}

// next gives m a slice, or lets it go. A slice that failed on m is left to the
// others while there are any.
func (b *batch) next(m *crew.Participant) {
	i := slices.IndexFunc(b.waiting, func(p *slice) bool { return len(b.Participants()) == 1 || !slices.Contains(p.failedOn, m.Worker) })
	if own := slices.IndexFunc(b.waiting, func(p *slice) bool { return m.Task == nil && m.Found.Input == p.input() }); own >= 0 {
		i = own // it was taken back
	}
	if i < 0 || m.Draining() {
		if len(b.waiting) > 0 && !m.Draining() {
			b.Demote(m, auction.Distrusted) // until another slice is done
		}
		b.Dismiss(m)
		return
	}
	p := b.waiting[i]
	b.waiting[i] = b.waiting[0]
	b.waiting, b.running[m], p.settling = b.waiting[1:], p, false
	task := b.Task()
	task.Input = &control.File{Path: p.input(), Blob: p.Blob()}
	task.Input.Blob.Peers = b.Replicas
	b.Assign(m, task)
}

func (b *batch) Update(m *crew.Participant) {
	p, status := b.running[m], m.Status
	if p == nil || p.settling || status.Phase != control.Exited {
		return
	}
	p.settling = true
	switch {
	case status.Blameless && p.misses < maxMisses:
		if p.misses == 0 && !b.Lacking() {
			b.Note("slice %s could not reach what it needs on %s, and will be tried again: %.2000s", p.File, m.Worker, status.Error)
		}
		if !b.Lacking() {
			p.misses++
		}
		b.After(missPause, func() {
			if !m.Gone() {
				b.Leave(m)
				b.next(m)
			}
		})
	case status.Error != "":
		b.fail(m, p, status.Error)
	default:
		b.results.Collect(m, p.File, fmt.Sprintf("slice-%05d", p.number), func(cause string) { b.fail(m, p, cause) }, func() { b.collected(m, p) })
	}
}

func (b *batch) collected(m *crew.Participant, p *slice) {
	delete(b.running, m)
	b.done, b.rows = b.done+1, b.rows+p.Rows
	b.rowsBy[m.Worker] += p.Rows
	b.Completed(m)
	b.forgive(m.Worker)
	if p.Rows > 0 {
		b.metrics.Add(m.Status.Metrics, float64(p.Rows))
	}
	b.next(m)
	b.finishIfDone()
}

// forgive follows a success on worker. Only those that fail again and again,
// with no success between, stay distrusted.
func (b *batch) forgive(worker string) {
	delete(b.failures, worker)
	maps.DeleteFunc(b.Standings(sdk.RoleTask), func(other string, _ auction.Standing) bool { return b.failures[other] == 0 })
	for other, failures := range b.failures {
		if failures <= b.file.Workers.Retries {
			b.Standings(sdk.RoleTask)[other] = auction.Doubted
		}
	}
}

func (b *batch) fail(m *crew.Participant, p *slice, cause string) {
	if p.failedOn = append(p.failedOn, m.Worker); !b.Blame("slice "+p.File, m, &p.failures, cause) {
		return
	}
	standing := auction.Doubted
	if b.failures[m.Worker]++; b.failures[m.Worker] > b.file.Workers.Retries {
		standing = auction.Distrusted
	}
	b.Demote(m, standing)
	b.Dismiss(m)
}

func (b *batch) Leave(m *crew.Participant) {
	if p := b.running[m]; p != nil {
		delete(b.running, m)
		b.waiting = slices.Insert(b.waiting, 0, p)
	}
}

func (b *batch) finishIfDone() {
	if b.done == b.total {
		b.results.Succeed()
	}
}

func (b *batch) Describe(v *scheduler.View, _ bool) any {
	v.Tasks, v.Samples, v.Metrics = &scheduler.Tasks{Done: b.done, Total: b.total}, b.rows, b.metrics.Values("")
	v.KeepWorkers(func(w *scheduler.Worker) bool {
		w.Samples = b.rowsBy[w.PeerID]
		return w.Samples > 0
	})
	return nil
}
