package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/host/internal/data/prepare"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/sdk"
)

const (
	demoContext = 8 // bytes that the language model sees
	demoHoldout = 0.1
	demoText    = 500_000 // about how many windows it trains on
	demoRows    = 60_000  // the fewest rows that the classifier trains on
	demoRounds  = 40      // and the fewest rounds
)

func newDemoCommand(stock []sdk.Plugin, files fs.FS) *cobra.Command {
	var source prepareFlags
	var workers int
	var out string
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Train a small model on a private network on this machine",
		Long: `Train a small model on a private network on this machine. By default it is a
language model that learns from Hypha's own manual. With --data it learns from
your text, or is a classifier of your table or images. It takes the options of
'hypha data prepare', and standardizes large features unless told otherwise.`,
		Example: "  hypha demo\n  hypha demo --data flowers.csv --label species",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if workers < 1 || workers > maxLocal {
				return usagef("--workers must be from 1 to %d", maxLocal)
			}
			scratch, err := os.MkdirTemp("", "hypha-demo-")
			if err != nil {
				return err
			}
			defer os.RemoveAll(scratch)
			dir, manifest, err := demoData(cmd, files, source, scratch)
			if err != nil {
				return err
			}
			job, err := demoJob(files, dir, manifest, workers)
			if err != nil {
				return err
			}
			if !cmd.Flags().Changed("http") {
				_ = cmd.Flags().Set("http", "127.0.0.1:0") // any text will do for a string flag
			}
			view, err := runLocally(cmd, stock, job, workers, out)
			if err := conclude(cmd, view, err); err != nil {
				return err
			}
			showSample(cmd, view)
			return saveScaling(cmd, view, manifest)
		},
	}
	cmd.Flags().StringVar(&source.Source, "data", "", "a dataset, or any `SRC` that 'hypha data prepare' takes")
	cmd.Flags().IntVar(&workers, "workers", 4, "train with `N` workers")
	addFreshFlag(cmd)
	cmd.Flags().StringVar(&out, "out", "", "the `DIR` for results (default: under hypha-out)")
	addLocalFlags(cmd)
	source.add(cmd, demoContext, fmt.Sprint(demoHoldout))
	return cmd
}

// demoJob fits one of the two built-in jobs to the size of the dataset in dir.
func demoJob(files fs.FS, dir string, manifest dataset.Manifest, workers int) (jobfile.Job, error) {
	name := "examples/demo/classifier.toml"
	if manifest.Kind == dataset.KindText {
		name = "examples/demo/language.toml"
	}
	text, err := fs.ReadFile(files, name)
	if err != nil {
		return jobfile.Job{}, err
	}
	job, err := jobfile.Parse(name, text, 0)
	if err != nil {
		return job, err
	}
	job.Name, job.Data.Dataset = "demo", dir
	job.Workers.Count, job.Workers.Min = workers, min(job.Workers.Min, workers)

	rows := max(manifest.Rows(), 1)
	if manifest.Kind == dataset.KindText {
		job.Data.Epochs = int(min(max(demoText/rows, 1), int64(job.Data.Epochs)))
	} else {
		job.Data.Epochs = max(job.Data.Epochs, int(demoRows/rows))
	}
	job.Train.SamplesPerRound = min(job.Train.SamplesPerRound, max(rows*int64(job.Data.Epochs)/demoRounds, job.Data.BatchSize))
	return job, nil
}

func demoData(cmd *cobra.Command, files fs.FS, flags prepareFlags, scratch string) (string, dataset.Manifest, error) {
	source := flags.Options
	if source.Source != "" && dataset.IsDataset(source.Source) {
		d, err := dataset.Open(source.Source)
		if err != nil {
			return "", dataset.Manifest{}, err
		}
		dir, err := filepath.Abs(source.Source)
		return dir, d.Manifest, err
	}
	if source.Source == "" {
		source.Source = filepath.Join(scratch, "manual")
		if err := copyManual(files, source.Source); err != nil {
			return "", dataset.Manifest{}, err
		}
	}
	flags.Out = filepath.Join(scratch, "demo")
	source, err := flags.options(cmd, source.Source)
	if err != nil {
		return "", dataset.Manifest{}, usagef("%v", err)
	}
	source.Holdout = cmp.Or(source.Holdout, demoHoldout)
	if !cmd.Flags().Changed("standardize") {
		source.Standardize = prepare.IfLarge
	}
	// Long text needs no overlapping windows.
	source.Stride = cmp.Or(source.Stride, int(min(max(treeSize(source.Source)/demoText, 1), int64(source.Context))))
	manifest, summary, err := runPrepare(cmd, source)
	if err == nil && flags.Source != "" {
		summary.Dir = flags.Source
		summary.print(cmd.ErrOrStderr())
	}
	return source.Out, manifest, err
}

func copyManual(files fs.FS, dir string) error {
	return cmp.Or(os.Mkdir(dir, 0o700), fs.WalkDir(files, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(name) != ".md" {
			return err
		}
		text, err := fs.ReadFile(files, name)
		return cmp.Or(err, os.WriteFile(filepath.Join(dir, path.Base(name)), text, 0o600))
	}))
}

func treeSize(root string) (size int64) {
	// What cannot be read is reported by the preparation itself.
	_ = filepath.Walk(root, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			size += info.Size()
		}
		return nil
	})
	return size
}

func showSample(cmd *cobra.Command, view jobs.View) {
	baseline, language := view.Metrics["test_baseline_loss"]
	sample, err := os.ReadFile(filepath.Join(view.Out, "sample.txt"))
	if !language || err != nil {
		return
	}
	w := cmd.OutOrStdout()
	if wantsJSON(cmd) {
		w = cmd.ErrOrStderr()
	}
	fmt.Fprintf(w, "\nHeld-out loss is %.2f; letter frequencies alone give %.2f. The model writes:\n\n%s\n",
		view.Metrics["test_loss"], baseline, printable.Lines(strings.TrimSpace(string(sample))))
}

// saveScaling keeps what the model's inputs need, since the demo's dataset goes.
func saveScaling(cmd *cobra.Command, view jobs.View, manifest dataset.Manifest) error {
	if manifest.Scaling == nil {
		return nil
	}
	text, err := json.Marshal(manifest.Scaling)
	if err != nil {
		return err
	}
	file := filepath.Join(view.Out, "scaling.json")
	fmt.Fprintf(cmd.ErrOrStderr(), "\nThe model takes each feature as (x - mean) / scale, by the lists in %s\n", printable.Line(file))
	if manifest.ModelRecipe() != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "When served, it does that itself for a raw row: an object with the table's column names.")
	}
	return os.WriteFile(file, append(text, '\n'), 0o666)
}
