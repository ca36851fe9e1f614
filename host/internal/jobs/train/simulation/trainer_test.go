package simulation

import (
	"cmp"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/jobs/train/ledger"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// A trainer does what that of package diloco does, in the same order.
type trainer struct {
	*task
	built   bool
	stripes int // as its first order had them
	own     *bridge.Base
	offered *bridge.Start
	global  *weights
	unsent  [][]pass // by fragment
	stint   int
	turn    int
	inHand  pass
	hasSent bool // the turn in hand

	sent       []bridge.Sent
	evaluated  *bridge.Evaluated
	pace, used float64
	unreported bool
}

func (t *trainer) wants(o *bridge.Order) (blobs []bridge.Blob) {
	version := t.version
	if t.mustLoad(o) {
		blobs, version = t.toLoad(o), o.Start.Version
	}
	for _, u := range o.Trainer.Updates {
		if u.Turn >= version {
			blobs = append(blobs, u.Stripes...)
		}
	}
	for _, turn := range o.Trainer.Turns {
		for _, r := range turn.Ranges {
			blobs = append(blobs, r.Blob)
		}
	}
	if e := o.Trainer.Evaluate; e != nil {
		blobs = append(blobs, e.Slices...)
	}
	return blobs
}

func (t *trainer) toLoad(o *bridge.Order) (blobs []bridge.Blob) {
	for _, s := range o.Start.Stripes {
		blobs = append(blobs, s.Weights)
	}
	return append(blobs, t.baseFile(o)...)
}

func (t *trainer) act(o *bridge.Order) bool {
	acted := t.restart(o) || t.forget(o) || t.seed(o) || t.load(o) || t.cut(o) || t.apply(o) || t.evaluate(o) || t.send(o)
	trains := !acted && t.train(o)
	if acted || t.unreported {
		t.unreported = false
		t.report(bridge.Report{Trainer: &bridge.TrainerReport{
			Base: t.own, Cut: t.offered, Stint: t.stint, Turn: t.turn, Done: t.inHand.samples(), Rate: t.pace, Busy: t.used,
			Sent: slices.Clone(t.sent), Evaluated: t.evaluated,
		}})
	}
	return acted || trains
}

func (t *trainer) restart(o *bridge.Order) bool {
	switch {
	case !t.built || o.Generation != t.generation:
		if !t.built {
			t.stripes = o.Training.Stripes
		}
		t.built, t.generation, t.version, t.wantedFor = true, o.Generation, t.under(o), [2]int{}
		t.dropEvaluation()
		t.dropCut()
	case o.Trainer.Stint == t.stint:
		return false
	}
	for _, sent := range t.sent {
		t.withdraw(sent.Stripes...)
	}
	t.stint, t.turn, t.inHand, t.hasSent, t.sent = o.Trainer.Stint, -1, pass{}, false, nil
	t.unsent = make([][]pass, o.Training.Fragments)
	return true
}

func (t *trainer) forget(o *bridge.Order) bool {
	for i, sent := range t.sent {
		if !slices.ContainsFunc(o.Trainer.Turns, func(listed bridge.Turn) bool { return listed.Number == sent.Turn }) {
			t.sent = slices.Delete(t.sent, i, i+1)
			t.withdraw(sent.Stripes...)
			return true
		}
	}
	return false
}

func (t *trainer) seed(o *bridge.Order) bool {
	if t.own != nil && !o.Trainer.Seed && t.version > 0 && !t.old {
		t.withdraw(t.own.Weights, *t.own.Layout)
		t.own = nil
		return true
	} else if !o.Trainer.Seed || t.own != nil {
		return false
	}
	first := &weights{digest: t.Uint64(), spoilt: t.base != ""}
	if t.own = (&bridge.Base{Weights: t.publish(first, t.modelSize)}); !t.old {
		t.own.Layout = new(t.publish(nil, 1000, "layout"))
	}
	return true
}

func (t *trainer) cut(o *bridge.Order) bool {
	asked, stripes := o.Trainer.Cut, o.Training.Stripes
	if t.offered != nil && (asked == nil || len(t.offered.Stripes) != stripes) {
		t.dropCut()
		return true
	} else if t.old || asked == nil || t.offered != nil || asked.Version != t.version {
		return false
	}
	t.offered = &bridge.Start{Version: t.version}
	for i := range stripes {
		blob := t.publish(t.global, t.modelSize/int64(stripes), t.global.digest, i, stripes)
		t.offered.Stripes = append(t.offered.Stripes, bridge.Stripe{Weights: blob})
	}
	return true
}

func (t *trainer) dropCut() {
	for _, s := range cmp.Or(t.offered, new(bridge.Start)).Stripes {
		t.withdraw(s.Weights)
	}
	t.offered = nil
}

// checkStripes fails where a real trainer would.
func (t *trainer) checkStripes(o *bridge.Order, got int) {
	if got != o.Training.Stripes || t.old && got != t.stripes {
		t.violate("miscounted: %s has %d stripes, and expects %d", t.name, got, o.Training.Stripes)
	}
}

func (t *trainer) load(o *bridge.Order) bool {
	if !t.mustLoad(o) || !t.has(t.toLoad(o)...) {
		return false
	}
	t.base, t.version, t.garbled = o.Base.Weights.Digest, o.Start.Version, false
	t.global = t.files[t.base].(*weights)
	for _, s := range o.Start.Stripes {
		t.global = t.files[s.Weights.Digest].(*weights)
		t.checkStripes(o, len(o.Start.Stripes))
		t.checkWeights(t.global)
	}
	clear(t.unsent)
	if !t.hasSent {
		t.inHand = pass{}
	}
	t.checkWeights(t.global)
	return true
}

func (t *trainer) apply(o *bridge.Order) bool {
	i := slices.IndexFunc(o.Trainer.Updates, func(u bridge.Update) bool { return u.Turn == t.version })
	if i < 0 || !t.has(o.Trainer.Updates[i].Stripes...) {
		return false
	}
	if t.garbled {
		t.version = -1
		return true
	}
	before := t.global
	t.version++
	t.checkStripes(o, len(o.Trainer.Updates[i].Stripes))
	for _, blob := range o.Trainer.Updates[i].Stripes {
		t.global = before.with(t.files[blob.Digest].(*weights).passes)
		t.checkWeights(t.global)
	}
	return true
}

func (t *trainer) evaluate(o *bridge.Order) bool {
	e := o.Trainer.Evaluate
	inTurn := t.inHand.rows != nil && !t.hasSent &&
		slices.ContainsFunc(o.Trainer.Turns, func(listed bridge.Turn) bool { return listed.Number == t.turn })
	if e == nil || t.evaluated != nil && t.evaluated.ID == e.ID || t.version < max(e.Version, 0) || inTurn || !t.has(e.Slices...) {
		return false
	}
	t.spend(t.between(0, time.Second), func() {
		t.dropEvaluation()
		t.evaluated, t.unreported = &bridge.Evaluated{ID: e.ID, Version: t.version, Metrics: map[string]float64{"loss": 1}}, true
		if e.Final || e.Mirror {
			t.evaluated.Files = map[string]bridge.Blob{modelFile: t.publish(t.global, t.modelSize, "model", t.global.digest)}
		}
	})
	return true
}

func (t *trainer) dropEvaluation() {
	if t.evaluated != nil {
		t.withdraw(t.evaluated.Files[modelFile])
	}
	t.evaluated = nil
}

// current returns the turn to work on, and takes it in hand if it is new.
func (t *trainer) current(o *bridge.Order) *bridge.Turn {
	if t.version < 0 || t.mustLoad(o) {
		return nil
	}
	for i, listed := range o.Trainer.Turns {
		if listed.Number < t.turn || listed.Number == t.turn && t.hasSent {
			continue
		}
		if listed.Needs > t.version {
			break
		}
		if listed.Number != t.turn {
			t.turn, t.inHand, t.hasSent, t.unreported = listed.Number, pass{}, false, true
		}
		return &o.Trainer.Turns[i]
	}
	return nil
}

func (t *trainer) train(o *bridge.Order) bool {
	listed := t.current(o)
	if listed == nil {
		return false
	}
	skip := t.inHand.samples()
	size := min(o.Training.BatchSize, listed.Samples-skip)
	var batch pass
	for _, r := range listed.Ranges {
		if length := r.End - r.Start; skip >= length {
			skip -= length
		} else if missing := size - batch.samples(); missing > 0 && !t.has(r.Blob) {
			return false
		} else if missing > 0 {
			rows := ledger.Range{Epoch: r.Epoch, Slice: r.Slice, Start: r.Start + skip, End: min(r.End, r.Start+skip+missing)}
			batch.rows, skip = append(batch.rows, rows), 0
		}
	}
	if batch.samples() < size {
		return false
	}
	seconds := float64(size) / t.rate * (0.9 + 0.2*t.Float64())
	t.spend(time.Duration(seconds*float64(time.Second)), func() {
		t.inHand.rows = append(t.inHand.rows, batch.rows...)
		t.pace, t.used, t.unreported = float64(size)/seconds, t.used+seconds, true
	})
	return true
}

func (t *trainer) send(o *bridge.Order) bool {
	listed := t.current(o)
	if listed == nil || t.inHand.samples() < listed.Samples {
		return false
	}
	if t.inHand.id = t.next(); t.inHand.rows != nil {
		for fragment := range t.unsent {
			t.unsent[fragment] = append(t.unsent[fragment], t.inHand)
		}
	}
	fragment, spoilt := t.turn%o.Training.Fragments, -1
	if t.spoil > 0 {
		t.spoil, spoilt = t.spoil-1, t.IntN(o.Training.Stripes)
	}
	sent := bridge.Sent{Turn: t.turn, Samples: t.inHand.samples(), Metrics: map[string]float64{"loss": 1}}
	for stripe := range o.Training.Stripes {
		sent.Stripes = append(sent.Stripes, t.publish(delta{t.turn, stripe, o.Training.Stripes, t.unsent[fragment], stripe == spoilt}, t.pieceSize(o.Training)))
	}
	t.unsent[fragment], t.sent, t.hasSent = nil, append(t.sent, sent), true
	return true
}
