package diloco

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

const (
	reportEvery = 50 * time.Millisecond

	// maxMismatches is how often one update may fail before the trainer
	// concludes that reloading will not help.
	maxMismatches = 3
)

// Train runs a task as one of a job's trainers, until the job ends or ctx
// does. It calls build once, when the job's data and settings are known.
//
// Besides the model it holds two float32 copies of the weights in memory. If
// the job has a codec, it keeps a third in the task's work folder.
func Train(ctx context.Context, task sdk.Task, build func(bridge.Training) (Model, error)) error {
	ctx, l := dial(ctx, task, trainerWants)
	t := &trainer{link: l, build: build, turn: turn{number: -1}}
	defer t.close()
	return l.obey(ctx, t.act)
}

// A trainer belongs to the goroutine that trains, so whatever it reports is
// true of the model at that moment.
type trainer struct {
	*link
	build   func(bridge.Training) (Model, error)
	model   Model
	replica *replica // nil until weights are first loaded
	rows    batcher

	base      *bridge.Base // its own first weights, if they were asked for
	stint     int
	turn      turn
	sent      []bridge.Sent
	evaluated *bridge.Evaluated
	pace      pace
	scored    int64
	stripes   *bridge.Start // that it has cut for others

	failedTurn, mismatches int
	reported               time.Time
	unreported             bool // there has been a batch since
}

func (t *trainer) close() {
	t.rows.close()
	if t.replica != nil {
		t.replica.residual.discard()
	}
	t.link.close()
}

func trainerWants(o bridge.Order, h holding) []bridge.Blob {
	if o.Trainer == nil {
		return nil
	}
	var blobs []bridge.Blob
	if h.mustLoad(o) {
		blobs, h.version = trainerStart(o, h), o.Start.Version
	}
	for _, u := range o.Trainer.Updates {
		if u.Turn >= h.version {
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

// trainerStart lists the files to load: the stripes, then the base and the
// frozen tensors if they are needed.
func trainerStart(o bridge.Order, h holding) (blobs []bridge.Blob) {
	for _, s := range o.Start.Stripes {
		blobs = append(blobs, s.Weights)
	}
	blobs = append(blobs, h.baseFile(o)...)
	if h.base != o.Base.Weights.Digest && o.Base.Frozen != nil {
		blobs = append(blobs, *o.Base.Frozen)
	}
	return blobs
}

func (t *trainer) act(ctx context.Context, o bridge.Order) error {
	if o.Trainer == nil {
		return errors.New("the task is not a trainer; name this executor as workers.executor of a training job")
	}
	if t.replica != nil {
		if err := t.replica.follow(o.Training); err != nil {
			return err
		}
	}
	err := first(ctx, o, t.begin, t.restart, t.forget, t.seed, t.unseed, t.load, t.cut, t.apply, t.evaluate, t.send)
	if err == nil {
		return t.report(ctx)
	}
	if !errors.Is(err, errNotYet) {
		return err
	}
	err = t.train(o)
	due := err == nil && time.Since(t.reported) >= reportEvery
	if idle := errors.Is(err, errNotYet); due || idle && t.unreported {
		return t.report(ctx)
	}
	return err
}

func (t *trainer) report(ctx context.Context) error {
	t.reported, t.unreported = time.Now(), false
	return t.client.Report(ctx, bridge.Report{
		Generation: t.holds.generation,
		Version:    t.holds.version,
		Level:      bridge.Level,
		Trainer: &bridge.TrainerReport{
			Base: t.base, Stint: t.stint,
			Turn: t.turn.number, Done: t.turn.done, Rate: t.pace.rate(), Busy: t.pace.busy.Seconds(),
			Sent: t.sent, Evaluated: t.evaluated,
			Scored: t.scored, Unscored: t.model.Evaluate == nil, Cut: t.stripes,
		},
	})
}

// begin builds the model.
func (t *trainer) begin(_ context.Context, o bridge.Order) error {
	if t.model.Step != nil {
		return errNotYet
	}
	if o.Training.BatchSize < 1 {
		return fmt.Errorf("a batch cannot have %d rows", o.Training.BatchSize)
	}
	model, err := t.build(o.Training)
	if err != nil {
		return err
	}
	t.model, err = model.prepared()
	t.rows = batcher{from: t.fetcher, training: o.Training}
	t.stint = o.Trainer.Stint
	t.hold(holding{generation: o.Generation, version: -1})
	return err
}

// restart gives up the work of an earlier generation or stint.
func (t *trainer) restart(ctx context.Context, o bridge.Order) error {
	switch {
	case o.Generation != t.holds.generation:
		if t.hold(t.holds.next(o)); t.holds.version >= 0 {
			t.replica.rewind()
		}
		if err := cmp.Or(t.dropEvaluation(ctx), t.dropStripes(ctx)); err != nil {
			return err
		}
	case o.Trainer.Stint == t.stint:
		return errNotYet
	case t.holds.version >= 0:
		t.replica.rewind()
	}
	t.stint, t.turn = o.Trainer.Stint, turn{number: -1}
	for ; len(t.sent) > 0; t.sent = t.sent[1:] {
		if err := t.withdraw(ctx, t.sent[0].Stripes...); err != nil {
			return err
		}
	}
	return nil
}

// forget withdraws a delta whose turn has left the order.
func (t *trainer) forget(ctx context.Context, o bridge.Order) error {
	for i, sent := range t.sent {
		if !slices.ContainsFunc(o.Trainer.Turns, func(listed bridge.Turn) bool { return listed.Number == sent.Turn }) {
			t.sent = slices.Delete(t.sent, i, i+1)
			return t.withdraw(ctx, sent.Stripes...)
		}
	}
	return errNotYet
}

// load takes the weights that the order starts from.
func (t *trainer) load(_ context.Context, o bridge.Order) error {
	if !t.holds.mustLoad(o) {
		return errNotYet
	}
	opened, err := t.open(trainerStart(o, t.holds)...)
	if err != nil {
		return err
	}
	defer opened.close()
	stripes, rest := opened[:len(o.Start.Stripes)], opened[len(o.Start.Stripes):]

	var b *base
	if len(t.holds.baseFile(o)) > 0 {
		if b, err = t.meet(o, rest); err != nil {
			return err
		}
	}
	if r := t.replica; len(stripes) == 0 {
		err = b.read(r.layout, r.whole(), r.global)
	} else {
		err = r.loadStripes(o.Start.Version, stripes)
	}
	if err != nil {
		return err
	}
	t.replica.rewind()
	if !t.turn.sent {
		t.turn = turn{number: t.turn.number} // its rows left no trace, so they are trained again
	}
	t.hold(holding{base: o.Base.Weights.Digest, generation: o.Generation, version: o.Start.Version})
	return nil
}

// meet opens the base, and checks the model against it if it is new.
func (t *trainer) meet(o bridge.Order, opened files) (*base, error) {
	b, err := openBase(opened[0], o.Base.Weights.Size)
	if err != nil || t.holds.base == o.Base.Weights.Digest {
		return b, err
	}
	var frozen *os.File
	if len(opened) > 1 {
		frozen = opened[1]
	}
	if err := b.adopt(t.model, frozen); err != nil || t.replica != nil {
		return b, err
	}
	l, err := newLayout(b.tensors, o.Training)
	if err != nil {
		return nil, err
	}
	t.replica = newReplica(l, t.model, t.dir)
	return b, nil
}

// apply takes the global weights to their next version.
func (t *trainer) apply(_ context.Context, o bridge.Order) error {
	version := t.holds.version
	i := slices.IndexFunc(o.Trainer.Updates, func(u bridge.Update) bool { return u.Turn == version })
	if i < 0 {
		return errNotYet
	}
	stripes, err := t.open(o.Trainer.Updates[i].Stripes...)
	if err != nil {
		return err
	}
	defer stripes.close()
	if len(stripes) != t.replica.stripes {
		return fmt.Errorf("the update of turn %d has %d stripes, and the job %d", version, len(stripes), t.replica.stripes)
	}
	for stripe, file := range stripes {
		if err := t.replica.applyUpdate(file, version, stripe); err != nil {
			return t.mismatch(version, fmt.Errorf("stripe %d of the update of turn %d: %w", stripe, version, err))
		}
	}
	t.holdVersion(version + 1)
	return nil
}

// mismatch disowns the weights, so that the scheduler names some to load.
func (t *trainer) mismatch(turn int, cause error) error {
	if turn != t.failedTurn {
		t.failedTurn, t.mismatches = turn, 0
	}
	if t.mismatches++; t.mismatches == maxMismatches {
		return fmt.Errorf("%w, even after reloading the weights", cause)
	}
	t.log.Warn("reloading the weights", "cause", cause)
	t.holdVersion(-1)
	return nil
}
