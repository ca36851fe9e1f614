package simulation

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A task models the link of package diloco: it follows orders, fetches what
// they need, and offers its own files until it withdraws them or its lease ends.
type task struct {
	*worker
	slot *slot
	role interface {
		// act does one piece of work, and reports whether there was any.
		act(*bridge.Order) bool
		wants(*bridge.Order) []bridge.Blob
	}
	running, busy, hung bool
	spoil               int  // deltas still to be sent with NaN in them
	garbled             bool // a bit of its weights has flipped

	order     numbered
	status    control.Status
	notifying bool
	published map[string]bool
	downloads map[string]*download
	wantedFor [2]int // the order's number, and the version

	meter meter

	base                string // whose layout it knows
	generation, version int
}

type download struct {
	bridge.Blob
	here, wanted bool
}

func startTask(w *worker, s *slot, id int) *task {
	t := &task{worker: w, slot: s, running: true, version: -1, published: map[string]bool{}, downloads: map[string]*download{}}
	if t.role = (&trainer{task: t, turn: -1}); s.Terms[0].Role == sdk.RoleAggregator {
		t.role = &aggregator{task: t}
	}
	t.status.Task, t.running = id, false
	t.changed()
	t.begin()
	return t
}

// begin waits until the orphans whose place it takes are gone.
func (t *task) begin() {
	if t.slot.ended || t.slot.task != nil && t.slot.task.status.Task > t.status.Task {
		return
	} else if slices.ContainsFunc(t.slots, func(s *slot) bool { return t.table.Displaced(s.ID) }) {
		t.timer(10*time.Millisecond, t.begin)
		return
	}
	t.running = true
	t.checkBookings()
	t.spend(t.between(0, time.Second), func() {
		if t.broken && t.slot.Terms[0].Role == sdk.RoleTrainer {
			t.exit()
		}
	})
	t.reportDownloads()
}

func (t *task) reportDownloads() {
	if t.status.Moved != t.meter.moved && !t.old {
		t.status.Moved = t.meter.moved
		t.changed()
	}
	if t.running {
		t.timer(time.Second, t.reportDownloads)
	}
}

func (t *task) wake() {
	for o := t.order.Order; o != nil && t.running && !t.hung && !t.slot.ended; {
		if o.Trainer != nil && o.Trainer.Done || o.Aggregator != nil && o.Aggregator.Done {
			t.exit()
			return
		}
		t.fetchWanted()
		if t.busy || !t.role.act(o) {
			return
		}
	}
}

// spend keeps the task's one goroutine busy for d.
func (t *task) spend(d time.Duration, then func()) {
	t.busy = true
	t.timer(d, func() {
		if t.hung && t.running {
			t.spend(time.Second, then)
		} else if t.busy = false; t.running {
			then()
			t.wake()
		}
	})
}

func (t *task) exit() {
	t.running, t.status.Phase = false, control.Exited
	t.changed()
}

func (t *task) report(r bridge.Report) {
	if r.Generation, r.Version = t.generation, t.version; !t.old {
		r.Level = bridge.Level
	}
	t.status.Report, _ = json.Marshal(r)
	t.changed()
}

func (t *task) changed() {
	if t.status.Number++; !t.notifying && !t.slot.ended {
		t.notifying = true
		t.timer(time.Millisecond, func() {
			t.notifying = false
			t.notify(t.slot)
		})
	}
}

// under returns the version that it holds in the order's generation.
func (t *task) under(o *bridge.Order) int {
	if t.generation == o.Generation || !t.old && o.Keep != nil && *o.Keep == (bridge.Held{Generation: t.generation, Version: t.version}) {
		return t.version
	}
	return -1
}

func (t *task) mustLoad(o *bridge.Order) bool {
	return o.Base != nil && o.Start != nil && t.under(o) < o.Start.Version
}

func (t *task) baseFile(o *bridge.Order) []bridge.Blob {
	switch {
	case len(o.Start.Stripes) > 0 && t.base == o.Base.Weights.Digest:
		return nil
	case len(o.Start.Stripes) > 0 && o.Base.Layout != nil && !t.old:
		return []bridge.Blob{*o.Base.Layout}
	}
	return []bridge.Blob{o.Base.Weights}
}

// publish offers a file. One with a name is the same as any other of that name.
func (t *task) publish(content any, size int64, name ...any) bridge.Blob {
	digest := fmt.Sprint("f", t.next())
	if name != nil {
		digest = fmt.Sprintln(name...)
	}
	t.files[digest], t.published[digest] = content, true
	return bridge.Blob{Digest: digest, Size: size}
}

func (t *task) withdraw(blobs ...bridge.Blob) {
	for _, b := range blobs {
		delete(t.published, b.Digest)
	}
}

func (t *task) fetchWanted() {
	state := [2]int{t.order.number, t.version}
	if state == t.wantedFor {
		return
	}
	t.wantedFor = state
	for _, d := range t.downloads {
		d.wanted = d.Dataset && d.here // slices are cached
	}
	for _, b := range t.role.wants(t.order.Order) {
		d := t.downloads[b.Digest]
		if d == nil {
			d = &download{Blob: b}
			t.downloads[b.Digest] = d
			t.attempt(d)
		}
		d.Blob, d.wanted = b, true
	}
	maps.DeleteFunc(t.downloads, func(_ string, d *download) bool { return !d.wanted })
}

func (t *task) attempt(d *download) {
	keep := !t.old && !d.Dataset && (len(d.Peers) > 1 || slices.Contains(d.Peers, t.slot.job.name))
	t.draw(d.Blob, keep, &t.meter, func() bool { return t.running && d.wanted }, func(ok bool) {
		if d.here = ok; ok {
			t.wake()
		} else {
			t.timer(500*time.Millisecond, func() { t.attempt(d) })
		}
	})
}

func (t *task) has(blobs ...bridge.Blob) bool {
	return !slices.ContainsFunc(blobs, func(b bridge.Blob) bool {
		d := t.downloads[b.Digest]
		return d == nil || !d.here
	})
}

// A pass is the rows that one trainer went through in one turn.
type pass struct {
	id   int
	rows []ledger.Range
}

func (p pass) samples() (n int64) {
	for _, r := range p.rows {
		n += r.End - r.Start
	}
	return n
}

// A delta is one stripe of a trainer's progress since it last sent a fragment.
type delta struct {
	turn, stripe, stripes int
	passes                []pass
	spoilt                bool
}

// weights are the model, or any stripe of it, at one version, as the chain of all that
// has gone into it.
type weights struct {
	before  *weights
	version int
	passes  []pass // in fragment (version-1) % Fragments
	digest  uint64
	spoilt  bool // they are offered as first weights, by a trainer that has loaded others
}

func (w *weights) with(passes []pass) *weights {
	digest := w.digest*31 + 1
	for _, p := range passes {
		digest = (digest ^ uint64(p.id)) * 1099511628211
	}
	return &weights{w, w.version + 1, passes, digest, w.spoilt}
}

// packing is the part of its float32 size that each codec leaves of an update.
var packing = map[string]float64{"none": 1, "bf16": 0.5, "int8": 0.254, "int4": 0.129, "topk": 0.02}

func (w *world) pieceSize(t bridge.Training) int64 {
	return int64(float64(w.modelSize) * packing[t.Codec] / float64(t.Fragments*t.Stripes))
}
