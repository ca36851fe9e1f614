package diloco

import (
	"cmp"
	"context"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/sdk/bridge"
)

// evaluate scores the global weights, and exports them if they are final.
// Training goes on until the test slices are here.
func (t *trainer) evaluate(ctx context.Context, o bridge.Order) error {
	e := o.Trainer.Evaluate
	if e == nil || t.evaluated != nil && t.evaluated.ID == e.ID {
		return errNotYet
	}
	if t.holds.version < max(e.Version, 0) || t.inTurn(o) || !t.has(e.Slices...) {
		return errNotYet
	}
	t.replica.swap()
	defer t.replica.swap()

	result := &bridge.Evaluated{ID: e.ID, Version: t.holds.version}
	if len(e.Slices) > 0 && t.model.Evaluate != nil {
		var scanErr error
		metrics, err := t.model.Evaluate(func(yield func(Batch) bool) {
			scanErr = t.rows.scan(e.Slices, func(b Batch) bool {
				if t.scored += int64(b.Rows); time.Since(t.reported) >= reportEvery {
					_ = t.report(ctx) // the report after the evaluation fails too
				}
				return yield(b)
			})
		})
		if err := cmp.Or(scanErr, err); err != nil {
			return err
		}
		result.Metrics, result.NotFinite = metrics.finite()
	}
	if e.Final || e.Mirror {
		var err error
		if result.Files, err = t.export(ctx, e.Final); err != nil {
			return err
		}
	}
	err := t.dropEvaluation(ctx)
	t.evaluated = result
	return err
}

func (t *trainer) dropEvaluation(ctx context.Context) error {
	last := t.evaluated
	if t.evaluated = nil; last == nil {
		return nil
	}
	return t.withdraw(ctx, slices.Collect(maps.Values(last.Files))...)
}

// export publishes the model as files for the user.
func (t *trainer) export(ctx context.Context, final bool) (map[string]bridge.Blob, error) {
	dir, err := os.MkdirTemp(t.dir, "final-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)

	f, err := os.Create(filepath.Join(dir, "model.safetensors"))
	if err != nil {
		return nil, err
	}
	metadata := map[string]string{"format": "pt"} // Hugging Face's loaders ask for it
	maps.Copy(metadata, t.model.Metadata)
	if err := cmp.Or(writeTensors(f, t.model.Tensors, metadata), f.Close()); err != nil {
		return nil, err
	}
	if final && t.model.Export != nil {
		if err := t.model.Export(dir); err != nil {
			return nil, err
		}
	}
	names, err := visibleFiles(os.DirFS(dir))
	if err != nil {
		return nil, err
	}
	published := make(map[string]bridge.Blob)
	for _, name := range names {
		if published[name], err = t.client.Publish(ctx, filepath.Join(filepath.Base(dir), name)); err != nil {
			return nil, err
		}
	}
	return published, nil
}

// visibleFiles leaves out hidden files, for which a scheduler would refuse the
// whole model.
func visibleFiles(folder fs.FS) (names []string, err error) {
	err = fs.WalkDir(folder, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && !strings.Contains("/"+name, "/.") {
			names = append(names, name)
		}
		return err
	})
	return names, err
}
