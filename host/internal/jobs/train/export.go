package train

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
	"github.com/hypha-host/hypha/sdk/bridge"
	"github.com/hypha-host/hypha/sdk/diloco"
)

// exportTries allows for a running job that removes a checkpoint just as it is chosen.
const exportTries = 3

// Exported describes a model that was taken out of a job.
type Exported struct {
	ID         string             `json:"id"`
	Out        string             `json:"out"`
	Checkpoint string             `json:"checkpoint"` // the file of weights
	Round      int                `json:"round"`
	Samples    int64              `json:"samples"`
	Metrics    map[string]float64 `json:"metrics"` // of that round only
}

// Export writes a job's latest checkpoint into dir as a model, or if metric is
// not "" the best by that.
func Export(job scheduler.Saved, dir, metric string) (e Exported, err error) {
	var file jobfile.Job
	if err := scheduler.Recode(job.Text, &file); err != nil {
		return e, err
	} else if file.Kind != jobfile.KindTrain {
		return e, fmt.Errorf("job %s trains no model; its results are in %s", job.View.Common.ID, job.View.Common.Out)
	}
	for range exportTries {
		if e, err = export(job, file.Train.Fragments, dir, metric); !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return e, err
}

func export(job scheduler.Saved, fragments int, dir, metric string) (Exported, error) {
	candidates, scores, err := choose(job, metric)
	if err != nil {
		return Exported{}, err
	}
	for _, c := range candidates {
		files, flaw := openWeights(job, c)
		defer closeAll(files)
		if flaw != nil {
			err = cmp.Or(err, fmt.Errorf("the checkpoint of round %d cannot be used: %w", c.Tally.Rounds, flaw))
			continue
		}
		e := Exported{ID: job.View.Common.ID, Out: dir, Round: c.Tally.Rounds, Metrics: scores(c)}
		for _, samples := range c.Tally.Samples {
			e.Samples += samples
		}
		err := writeWhole(dir, func(staging string) error {
			name, err := diloco.Assemble(staging, c.Base, bridge.Start{Version: c.Version, Stripes: c.Stripes}, fragments, files)
			e.Checkpoint = filepath.Join(dir, name)
			return err
		})
		return e, err
	}
	return Exported{}, err
}

// choose returns the checkpoints that would do, best first.
func choose(job scheduler.Saved, metric string) ([]*round.Checkpoint, func(*round.Checkpoint) map[string]float64, error) {
	view, best := job.View.Common, ranking{}
	var now Training
	kept, err := loadCheckpoints(job.Store, view.ID)
	err = errors.Join(err, scheduler.Recode(job.View.Own, &now), job.Store.Read(view.ID, func(tx store.Tx) error { return tx.Get(bestTable, "", &best) }))
	kept = slices.DeleteFunc(kept, func(c *round.Checkpoint) bool { return c.Version == 0 })
	switch {
	case err != nil:
		return nil, nil, err
	case view.State == scheduler.Succeeded && (len(kept) == 0 || metric == "" && kept[0].Tally.Rounds < now.Rounds):
		return nil, nil, fmt.Errorf("job %s has succeeded, and kept no checkpoint of its last round; its model is in %s", view.ID, view.Out)
	case len(kept) == 0:
		return nil, nil, fmt.Errorf("job %s has saved no trained weights yet; `hypha job show` gives the round of its checkpoint once it has one", view.ID)
	}
	scores := func(c *round.Checkpoint) map[string]float64 {
		found := scoresOf(c, kept[0].Tally.History)
		for name, r := range best {
			if r.Checkpoint.Version == c.Version {
				found[name] = r.Value
			}
		}
		return found
	}
	if metric == "" {
		return kept, scores, nil
	}
	for _, name := range []string{metric, "test_" + metric} {
		if r, ok := best[name]; ok {
			return []*round.Checkpoint{r.Checkpoint}, scores, nil
		}
	}
	names := cmp.Or(strings.Join(slices.Sorted(maps.Keys(best)), ", "), "none")
	return nil, nil, fmt.Errorf("no checkpoint of job %s has the metric %q; they are ranked by: %s. Name one of those, or leave out --best", view.ID, metric, names)
}

// openWeights opens all of c's files before it checks any, since they then outlast their removal.
func openWeights(job scheduler.Saved, c *round.Checkpoint) (map[string]*os.File, error) {
	files, blobs := map[string]*os.File{}, withoutState(c).Blobs()
	for _, b := range blobs {
		if files[b.Digest] == nil {
			f, err := job.Shelf.Open(b.Digest)
			if err != nil {
				return files, err
			}
			files[b.Digest] = f
		}
	}
	for _, b := range blobs {
		if digest, _, err := transfer.Hash(io.NewSectionReader(files[b.Digest], 0, b.Size)); err != nil || digest != b.Digest {
			return files, cmp.Or(err, fmt.Errorf("%s is damaged", files[b.Digest].Name()))
		}
	}
	return files, nil
}

func closeAll(files map[string]*os.File) {
	for _, f := range files {
		f.Close()
	}
}

// writeWhole moves the files that write makes into dir, once it has made them all.
func writeWhole(dir string, write func(staging string) error) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	staging, err := os.MkdirTemp(dir, ".partial-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(staging)
	if err := write(staging); err != nil {
		return err
	}
	entries, err := os.ReadDir(staging)
	for _, e := range entries {
		err = errors.Join(err, os.Rename(filepath.Join(staging, e.Name()), filepath.Join(dir, e.Name())))
	}
	return err
}
