package diloco

import (
	"cmp"
	"context"
	"os"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// This file makes a trainer a source of weights for others.

// seed publishes the model as first weights. If they are the job's, or the same
// as the job's, nobody need send them to this host.
func (t *trainer) seed(ctx context.Context, o bridge.Order) error {
	if !o.Trainer.Seed || t.base != nil {
		return errNotYet
	}
	var layout bridge.Blob
	weights, err := t.publish(ctx, func(f *os.File) (err error) {
		if err = writeBase(f, t.model); err == nil {
			layout, err = t.publish(ctx, func(header *os.File) error { return writeLayout(header, f) })
		}
		return err
	})
	if err != nil {
		return err
	}
	t.base = &bridge.Base{Weights: weights, Layout: &layout}
	if len(t.model.Metadata) > 0 {
		export, err := t.publish(ctx, func(f *os.File) error { return writeExport(f, t.model.Metadata) })
		if err != nil {
			return err
		}
		t.base.Export = &export
	}
	if tensors := t.model.of(Frozen); len(tensors) > 0 {
		var frozen bridge.Blob
		frozen, err = t.publish(ctx, func(f *os.File) error {
			return writeTensors(f, tensors, map[string]string{"format": frozenFormat})
		})
		t.base.Frozen = &frozen
	}
	return err
}

// unseed withdraws its own first weights once training is past the job's.
func (t *trainer) unseed(ctx context.Context, o bridge.Order) error {
	own := t.base
	if own == nil || o.Trainer.Seed || t.holds.version <= 0 {
		return errNotYet
	}
	t.base = nil
	blobs := []bridge.Blob{own.Weights, *own.Layout}
	for _, b := range []*bridge.Blob{own.Frozen, own.Export} {
		if b != nil {
			blobs = append(blobs, *b)
		}
	}
	return t.withdraw(ctx, blobs...)
}

// cut publishes the global weights as the stripes that aggregators would save.
func (t *trainer) cut(ctx context.Context, o bridge.Order) error {
	asked := o.Trainer.Cut
	if t.stripes != nil && (asked == nil || len(t.stripes.Stripes) != o.Training.Stripes) {
		return t.dropStripes(ctx)
	} else if asked == nil || t.stripes != nil || asked.Version != t.holds.version {
		return errNotYet
	}
	t.stripes = &bridge.Start{Version: asked.Version}
	for stripe := range o.Training.Stripes {
		blob, err := t.publish(ctx, func(f *os.File) error { return t.replica.writeStripe(f, asked.Version, stripe) })
		if err != nil {
			return err
		}
		t.stripes.Stripes = append(t.stripes.Stripes, bridge.Stripe{Weights: blob})
	}
	return nil
}

func (t *trainer) dropStripes(ctx context.Context) (err error) {
	for _, s := range cmp.Or(t.stripes, new(bridge.Start)).Stripes {
		err = cmp.Or(err, t.withdraw(ctx, s.Weights))
	}
	t.stripes = nil
	return err
}
