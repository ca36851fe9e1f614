package simulation

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/ledger"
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
	status    status
	notifying bool
	published map[string]bool
	downloads map[string]*download
	wantedFor [2]int // the order's number, and the version

	hasBase             bool
	generation, version int
}

type download struct {
	bridge.Blob
	here, wanted bool
}

func startTask(w *worker, s *slot) *task {
	t := &task{worker: w, slot: s, running: true, version: -1, published: map[string]bool{}, downloads: map[string]*download{}}
	if t.role = (&trainer{task: t, turn: -1}); s.Terms[0].Role == sdk.RoleAggregator {
		t.role = &aggregator{task: t}
	}
	t.changed()
	t.spend(w.between(0, time.Second), func() {})
	return t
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
	t.running, t.status.exited = false, true
	t.changed()
}

func (t *task) report(r bridge.Report) {
	r.Generation, r.Version = t.generation, t.version
	t.status.report = &r
	t.changed()
}

func (t *task) changed() {
	if t.status.number++; !t.notifying && !t.slot.ended {
		t.notifying = true
		t.timer(time.Millisecond, func() {
			t.notifying = false
			t.notify(t.slot)
		})
	}
}

func (t *task) mustLoad(o *bridge.Order) bool {
	return o.Base != nil && o.Start != nil && (t.generation != o.Generation || t.version < o.Start.Version)
}

func (t *task) needsBase(o *bridge.Order) bool { return o.Start.Version == 0 || !t.hasBase }

func (t *task) publish(content any, size int64) bridge.Blob {
	digest := fmt.Sprint("f", t.next())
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
			t.attempt(d, 0)
		}
		d.Blob, d.wanted = b, true
	}
	maps.DeleteFunc(t.downloads, func(_ string, d *download) bool { return !d.wanted })
}

func (t *task) attempt(d *download, pause time.Duration) {
	t.timer(pause+t.transferTime(d.Blob), func() {
		switch {
		case !t.running || !d.wanted:
		case t.canFetch(d.Blob):
			d.here = true
			t.wake()
		default:
			t.attempt(d, 500*time.Millisecond)
		}
	})
}

func (t *task) has(blobs ...bridge.Blob) bool {
	return !slices.ContainsFunc(blobs, func(b bridge.Blob) bool {
		d := t.downloads[b.Digest]
		return d == nil || !d.here
	})
}

func (h *host) transferTime(blobs ...bridge.Blob) time.Duration {
	d := h.between(2*time.Millisecond, 40*time.Millisecond)
	for _, b := range blobs {
		d += time.Duration(float64(b.Size) / h.bytes * float64(time.Second))
	}
	return d
}

func (h *host) canFetch(b bridge.Blob) bool {
	if b.Dataset {
		return !h.weather.noData
	}
	return slices.ContainsFunc(b.Peers, func(peer string) bool {
		return h.reaches(h.hosts[peer]) && h.hosts[peer].holds(b.Digest)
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
	turn, stripe int
	passes       []pass
	spoilt       bool
}

// weights are one stripe of the model at one version, as the chain of all that
// has gone into it.
type weights struct {
	before  *weights
	version int
	passes  []pass // in fragment (version-1) % Fragments
	digest  uint64
}

func (w *weights) with(passes []pass) *weights {
	digest := w.digest*31 + 1
	for _, p := range passes {
		digest = (digest ^ uint64(p.id)) * 1099511628211
	}
	return &weights{w, w.version + 1, passes, digest}
}

const modelSize = 4e6

// packing is the part of its float32 size that each codec leaves of an update.
var packing = map[string]float64{"none": 1, "bf16": 0.5, "int8": 0.254, "int4": 0.129, "topk": 0.02}

func pieceSize(t bridge.Training) int64 {
	return int64(modelSize * packing[t.Codec] / float64(t.Fragments*t.Stripes))
}
