package scheduler

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/host/internal/wait"
	"github.com/hypha-host/hypha/sdk"
)

// A batch maps a command over the slices of a dataset, one task for each. A
// slice's output replaces its folder whole before the slice counts as done, so
// each is there exactly once, however often it was run.
type batch struct {
	*execution
	total, done int
	rows        int64
	waiting     []*piece
	running     map[*member]*piece
	started     bool
	rowsBy      map[string]int64
	failures    map[string]int // by worker
	metrics     round.Means
}

type piece struct {
	dataset.Slice
	number   int // names its folder, which a data node's file name must not
	failedOn []string
	misses   int // times that it could not be fetched
	settling bool
}

const maxMisses = 20

func newBatch(e *execution, manifest dataset.Manifest) (*batch, error) {
	all := manifest.Train
	if e.Spec.Data.Split == "test" {
		if all = manifest.Test; len(all) == 0 {
			return nil, fmt.Errorf("the dataset %q has no test split; remove data.split", e.Spec.Data.Dataset)
		}
	}
	done, err := e.piecesDone()
	if err != nil {
		return nil, err
	}
	b := &batch{execution: e, total: len(all), running: map[*member]*piece{}, rowsBy: map[string]int64{}, failures: map[string]int{}}
	for i, s := range all {
		if done[s.File] {
			b.done, b.rows = b.done+1, b.rows+s.Rows
		} else {
			b.waiting = append(b.waiting, &piece{Slice: s, number: i})
		}
	}
	e.locked(b.finishIfDone)
	return b, nil
}

func (b *batch) demand() []demand {
	left := len(b.waiting) + len(b.running) - (len(b.members) - b.count(sdk.RoleTask))
	d := demand{sdk.RoleTask, min(b.Spec.Workers.Min, left), min(b.Spec.Workers.Count, left)}
	if b.started {
		d.min = min(d.min, 1)
	}
	return []demand{d}
}

func (b *batch) join(m *member) {
	b.started = true
	b.next(m)
}

// next gives m a slice, or lets it go. A slice that failed on m is left to the
// others while there are any.
func (b *batch) next(m *member) {
	i := slices.IndexFunc(b.waiting, func(p *piece) bool { return len(b.members) == 1 || !slices.Contains(p.failedOn, m.peer) })
	if i < 0 || m.draining {
		if len(b.waiting) > 0 && !m.draining {
			b.demote(m.Role, m.peer, auction.Distrusted) // until another slice is done
		}
		b.dismiss(m)
		return
	}
	p := b.waiting[i]
	b.waiting[i] = b.waiting[0]
	b.waiting, b.running[m], p.settling = b.waiting[1:], p, false
	task := b.newTask(m)
	task.Input = &control.File{Path: "artifacts/" + path.Base(p.File), Blob: sliceBlob(p.Slice)}
	task.Input.Blob.Peers = b.replicas
	b.assign(m, task)
}

func (b *batch) update(m *member) {
	p, status := b.running[m], m.status
	if p == nil || p.settling || status.Phase != control.Exited {
		return
	}
	p.settling = true
	switch {
	case status.Blameless && p.misses < maxMisses:
		if b.noData == "" {
			p.misses++
		}
		b.spawn(func() {
			wait.Sleep(m.ctx, time.Second)
			b.locked(func() {
				if m.ctx.Err() == nil {
					b.leave(m)
					b.next(m)
				}
			})
		})
	case status.Error != "":
		b.fail(m, p, status.Error)
	default:
		b.spawn(func() {
			err := b.collect(m, sliceFolder(p.number), status.Outputs)
			b.locked(func() { b.collected(m, p, err) })
		})
	}
}

func (b *batch) collected(m *member, p *piece, err error) {
	if m.ctx.Err() != nil {
		return
	}
	if err == nil {
		err = b.markDone(p.File, sliceFolder(p.number), m.status.Outputs)
	}
	if err != nil {
		b.fail(m, p, "its output could not be collected: "+err.Error())
		return
	}
	delete(b.running, m)
	b.done, b.rows = b.done+1, b.rows+p.Rows
	b.rowsBy[m.peer] += p.Rows
	b.forgive(m.peer)
	if p.Rows > 0 {
		b.metrics.Add(m.status.Metrics, float64(p.Rows))
	}
	b.next(m)
	b.finishIfDone()
}

// forgive follows a success on worker. Only those that fail again and again,
// with no success between, stay distrusted.
func (b *batch) forgive(worker string) {
	delete(b.failures, worker)
	maps.DeleteFunc(b.standing[sdk.RoleTask], func(other string, _ auction.Standing) bool { return b.failures[other] == 0 })
	for other, failures := range b.failures {
		if failures <= b.Spec.Workers.Retries {
			b.standing[sdk.RoleTask][other] = auction.Doubted
		}
	}
}

func (b *batch) fail(m *member, p *piece, cause string) {
	if p.failedOn = append(p.failedOn, m.peer); len(p.failedOn) > b.Spec.Workers.Retries {
		b.end(Failed, failure("slice "+p.File, m, len(p.failedOn), cause))
		return
	}
	b.log.note("slice %s failed on %s, and will be tried again: %.2000s", p.File, m.peer, cause)
	standing := auction.Doubted
	if b.failures[m.peer]++; b.failures[m.peer] > b.Spec.Workers.Retries {
		standing = auction.Distrusted
	}
	b.demote(m.Role, m.peer, standing)
	b.dismiss(m)
}

func (b *batch) leave(m *member) {
	if p := b.running[m]; p != nil {
		delete(b.running, m)
		b.waiting = slices.Insert(b.waiting, 0, p)
	}
}

func (b *batch) finishIfDone() {
	if b.done == b.total {
		b.succeed()
	}
}

func (b *batch) describe(d *Detail, _ bool) {
	d.Tasks, d.Samples, d.Metrics = &Tasks{Done: b.done, Total: b.total}, b.rows, b.metrics.Values("")
	d.keepWorkers(func(w *Worker) bool {
		w.Samples = b.rowsBy[w.PeerID]
		return w.Samples > 0
	})
}
