package diloco

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"

	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco/internal/codec"
)

// Aggregate runs a task as one of a job's aggregators, until the job ends or
// ctx does. It holds its stripe of the weights and of the momentum, and of the
// residual if the job has a codec. Deltas stay on disk, however many there are.
func Aggregate(ctx context.Context, task sdk.Task) error {
	ctx, l := dial(ctx, task, aggregatorWants)
	defer l.close()
	a := &aggregator{link: l}
	defer func() { a.stripe.free() }()
	return l.obey(ctx, a.act)
}

type aggregator struct {
	*link
	begun  bool
	layout *layout
	stripe *stripe // nil until weights are first loaded

	summaries []bridge.Summary
	updates   []bridge.Stepped
	saves     []*save
	saved     *save // the latest that is published
}

// A save is a copy of the stripe on disk. It is published in the background,
// because that takes the host a pass over it.
type save struct {
	generation, version int
	published           atomic.Pointer[bridge.Stripe]
}

func aggregatorWants(o bridge.Order, h holding) []bridge.Blob {
	if o.Aggregator == nil {
		return nil
	}
	var blobs []bridge.Blob
	if h.mustLoad(o) {
		blobs = aggregatorStart(o, h)
	}
	for _, d := range o.Aggregator.Deltas {
		if d.Blob.Size <= h.maxDelta {
			blobs = append(blobs, d.Blob)
		}
	}
	return blobs
}

// aggregatorStart lists the files to load: the base if it is needed, then the
// stripe's weights and state if there are any.
func aggregatorStart(o bridge.Order, h holding) (blobs []bridge.Blob) {
	blobs = h.baseFile(o)
	if s := o.Aggregator.Stripe; s >= 0 && s < len(o.Start.Stripes) {
		blobs = append(blobs, o.Start.Stripes[s].Weights)
		if state := o.Start.Stripes[s].State; state.Digest != "" {
			blobs = append(blobs, state)
		}
	}
	return blobs
}

func (a *aggregator) act(ctx context.Context, o bridge.Order) error {
	if o.Aggregator == nil {
		return errors.New("the task is not an aggregator; the scheduler starts this executor itself, so do not name it in a job")
	}
	if a.layout != nil && a.layout.scheme.Name != o.Training.Codec {
		var err error
		if a.layout.scheme, err = codec.Named(o.Training.Codec); err != nil {
			return err
		}
	}
	if err := first(ctx, o, a.restart, a.load, a.save, a.step, a.summarise, a.forget, a.noteSaves); err != nil {
		return err
	}
	report := &bridge.AggregatorReport{Summaries: a.summaries, Updates: a.updates}
	if a.saved != nil {
		report.Saved = &bridge.Saved{Version: a.saved.version, Stripe: *a.saved.published.Load()}
	}
	return a.client.Report(ctx, bridge.Report{Generation: a.holds.generation, Version: a.holds.version, Level: bridge.Level, Aggregator: report})
}

// restart gives up the work of an earlier generation.
func (a *aggregator) restart(ctx context.Context, o bridge.Order) error {
	if a.begun && o.Generation == a.holds.generation {
		return errNotYet
	}
	kept := a.holds.next(o)
	if kept.version >= 0 && (a.stripe.number != o.Aggregator.Stripe || a.stripe.stripes != o.Training.Stripes) {
		kept.version = -1
	}
	a.hold(kept)
	a.begun, a.summaries, a.saved = true, nil, nil
	for ; len(a.updates) > 0; a.updates = a.updates[1:] {
		if err := a.withdraw(ctx, a.updates[0].Blob); err != nil {
			return err
		}
	}
	return nil
}

// load takes the weights and momentum that the order starts from.
func (a *aggregator) load(_ context.Context, o bridge.Order) error {
	if !a.holds.mustLoad(o) {
		return errNotYet
	}
	number, version := o.Aggregator.Stripe, o.Start.Version
	if number < 0 || number >= o.Training.Stripes || (version > 0 || o.Start.Stripes != nil) && len(o.Start.Stripes) != o.Training.Stripes {
		return fmt.Errorf("cannot load stripe %d of %d from a checkpoint of %d", number, o.Training.Stripes, len(o.Start.Stripes))
	}
	opened, err := a.open(aggregatorStart(o, a.holds)...)
	if err != nil {
		return err
	}
	defer opened.close()

	var b *base
	saved := opened[len(a.holds.baseFile(o)):]
	if len(saved) < len(opened) {
		if b, err = openBase(opened[0], o.Base.Weights.Size); err != nil {
			return err
		}
		if a.layout, err = newLayout(b.tensors, o.Training); err != nil {
			return err
		}
	}
	a.stripe.free()
	a.layout.stripes = o.Training.Stripes
	if a.stripe, err = newStripe(a.layout, number, o.Training); err != nil {
		return err
	}
	if len(saved) == 0 {
		err = a.stripe.loadBase(b)
	} else {
		err = a.stripe.loadSave(version, saved)
	}
	if err != nil {
		return err
	}
	a.hold(holding{o.Base.Weights.Digest, o.Generation, version, a.layout.maxDelta(number)})
	return nil
}

// save copies the stripe to disk, if this is the version to save.
func (a *aggregator) save(ctx context.Context, o bridge.Order) error {
	s := &save{generation: a.holds.generation, version: a.holds.version}
	if s.version <= 0 || s.version != o.Aggregator.Save || s.version < o.Aggregator.KeepFrom ||
		slices.ContainsFunc(a.saves, func(old *save) bool { return old.generation == s.generation && old.version == s.version }) {
		return errNotYet
	}
	weights, err := a.create(func(f *os.File) error { return a.stripe.writeWeights(f, s.version) })
	if err != nil {
		return err
	}
	state, err := a.create(func(f *os.File) error { return a.stripe.writeState(f, s.version) })
	if err != nil {
		return err
	}
	a.saves = append(a.saves, s)
	a.background.Go(func() {
		var published bridge.Stripe
		var err error
		if published.Weights, err = a.client.Publish(ctx, weights); err == nil {
			published.State, err = a.client.Publish(ctx, state)
		}
		if err != nil {
			a.fail(fmt.Errorf("saving version %d: %w", s.version, err))
			return
		}
		s.published.Store(&published)
		a.poke()
	})
	return nil
}

// noteSaves notices a save that has been published, or is no longer needed.
func (a *aggregator) noteSaves(ctx context.Context, o bridge.Order) error {
	for i, s := range a.saves {
		switch published := s.published.Load(); {
		case published == nil:
		case s.generation != a.holds.generation || s.version < o.Aggregator.KeepFrom:
			if a.saves = slices.Delete(a.saves, i, i+1); a.saved == s {
				a.saved = nil
			}
			return a.withdraw(ctx, published.Weights, published.State)
		case a.saved == nil || a.saved.version < s.version:
			a.saved = s
			return nil
		}
	}
	return errNotYet
}

// step applies the next closed turn, and publishes its update.
func (a *aggregator) step(ctx context.Context, o bridge.Order) error {
	turn := a.holds.version
	i := slices.IndexFunc(o.Aggregator.Steps, func(s bridge.Step) bool { return s.Turn == turn })
	if i < 0 {
		return errNotYet
	}
	accepted := o.Aggregator.Steps[i].Accepted
	listed, summaries := deltasByID(o), a.summariesByID()
	blobs := make([]bridge.Blob, len(accepted))
	for i, d := range accepted {
		switch summary, ok := summaries[d.ID]; {
		case !ok:
			return errNotYet
		case summary.Refusal != "":
			return fmt.Errorf("turn %d counts the delta %s, which was refused: %s", turn, d.ID, summary.Refusal)
		}
		blobs[i] = listed[d.ID].Blob
	}
	deltas, err := a.open(blobs...)
	if err != nil {
		return err
	}
	defer deltas.close()
	update, err := a.publish(ctx, func(f *os.File) error { return a.stripe.step(f, o.Aggregator.Steps[i], deltas) })
	if err != nil {
		return fmt.Errorf("turn %d: %w", turn, err)
	}
	a.updates = append(a.updates, bridge.Stepped{Turn: turn, Blob: update, SquaredNorm: a.stripe.squaredNorm})
	a.holdVersion(turn + 1)
	return nil
}

// summarise checks the deltas that have arrived.
func (a *aggregator) summarise(_ context.Context, o bridge.Order) error {
	result := errNotYet
	if a.holds.version < 0 {
		return result
	}
	summaries := a.summariesByID()
	for _, d := range o.Aggregator.Deltas {
		if _, done := summaries[d.ID]; done {
			continue
		}
		summary, err := a.summary(d)
		if errors.Is(err, errNotYet) {
			continue
		} else if err != nil {
			return err
		}
		a.summaries, result = append(a.summaries, summary), nil
	}
	return result
}

func (a *aggregator) summary(d bridge.Delta) (bridge.Summary, error) {
	s := bridge.Summary{ID: d.ID}
	if d.Blob.Size > a.holds.maxDelta {
		s.Refusal = fmt.Sprintf(`it has %d bytes, far more than its tensor "weights" takes for this job's model`, d.Blob.Size)
		return s, nil
	}
	opened, err := a.open(d.Blob)
	if err != nil {
		return s, err
	}
	defer opened.close()
	if s.SquaredNorm, err = a.layout.inspect(opened[0], d.Turn, a.stripe.number); err != nil {
		s.Refusal = err.Error()
	}
	return s, nil
}

// forget drops the summaries and updates that the order has let go of.
func (a *aggregator) forget(ctx context.Context, o bridge.Order) error {
	listed, before := deltasByID(o), len(a.summaries)+len(a.updates)
	a.summaries = slices.DeleteFunc(a.summaries, func(s bridge.Summary) bool {
		_, ok := listed[s.ID]
		return !ok
	})
	for ; len(a.updates) > 0 && a.updates[0].Turn < o.Aggregator.KeepFrom; a.updates = a.updates[1:] {
		if err := a.withdraw(ctx, a.updates[0].Blob); err != nil {
			return err
		}
	}
	if len(a.summaries)+len(a.updates) == before {
		return errNotYet
	}
	return nil
}

func deltasByID(o bridge.Order) map[string]bridge.Delta {
	byID := make(map[string]bridge.Delta, len(o.Aggregator.Deltas))
	for _, d := range o.Aggregator.Deltas {
		byID[d.ID] = d
	}
	return byID
}

func (a *aggregator) summariesByID() map[string]bridge.Summary {
	byID := make(map[string]bridge.Summary, len(a.summaries))
	for _, s := range a.summaries {
		byID[s.ID] = s
	}
	return byID
}
