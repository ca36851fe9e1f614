package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/host/internal/prepare"
	"github.com/hypha-host/hypha/host/internal/printable"
)

// prepareFlags holds the options, and the flags that are spelled differently.
type prepareFlags struct {
	prepare.Options
	standardize                bool
	fill                       float64
	separator, decimal, resize string
}

func newPrepareCommand() *cobra.Command {
	var f prepareFlags
	cmd := &cobra.Command{
		Use:   "prepare SRC --out DIR",
		Short: "Turn your own files into a dataset",
		Long: `Turn a file or a folder into a shuffled dataset in DIR, which must be new or empty.

SRC may be CSV, TSV, JSON Lines, Parquet, NPY, NPZ, IDX, text, or PNG and JPEG
images in a folder for each class. Files named train and test stay apart.`,
		Example: `  hypha data prepare flowers.csv --label species --holdout 0.2 --out datasets/flowers
  hypha data prepare photos --resize 32x32 --out datasets/photos
  hypha data prepare book.txt --context 128 --out datasets/book`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usagef("name one file or folder to prepare, not %d", len(args))
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			opts, err := f.options(cmd, args[0])
			if err != nil {
				return usagef("%v", err)
			}
			m, err := runPrepare(cmd, opts)
			if err != nil {
				return err
			}
			s := prepareSummary{opts.Out, m.Digest(), m.Rows(), m.TestRows(), len(m.Slices()), m.Size(), m.Tensors, m.Classes}
			return report(cmd, s, s.print)
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&f.Out, "out", "", "the `DIR` to write")
	flags.StringVar(&f.Label, "label", "", "the `COLUMN` or array to predict, by name or by number from 1")
	flags.BoolVar(&f.NoLabel, "no-label", false, "store inputs only")
	flags.Float64Var(&f.Holdout, "holdout", 0, "the `SHARE` to test on if SRC has no test split (default 0.1 of text, otherwise 0)")
	flags.Uint64Var(&f.Seed, "seed", 0, "the `NUMBER` that decides the shuffle")
	flags.StringVar(&f.Format, "format", "", "the `NAME` of the format, if the files do not show it: "+strings.Join(prepare.Formats, ", "))
	flags.StringSliceVar(&f.Ignore, "ignore", nil, "`COLUMNS` or arrays to leave out")
	flags.Float64Var(&f.fill, "fill", 0, "the `NUMBER` that stands in for a missing feature (default: refuse it)")
	flags.BoolVar(&f.standardize, "standardize", false, "bring each feature to mean 0 and deviation 1, and record how")
	flags.BoolVar(&f.Regression, "regression", false, "store labels as quantities, even if all are whole numbers")
	flags.BoolVar(&f.ExactLabels, "exact-labels", false, "keep apart labels such as A and a")
	flags.StringVar(&f.separator, "separator", "", "the `CHARACTER` between cells, or tab (default: detected)")
	flags.StringVar(&f.decimal, "decimal", "", "the decimal `MARK`, . or , (default: detected)")
	flags.StringVar(&f.Encoding, "encoding", "", "the `NAME` of a legacy encoding, such as windows-1251")
	flags.StringVar(&f.Text, "text", "", "the `COLUMN` of a table to read as running text")
	flags.IntVar(&f.Context, "context", prepare.DefaultContext, "the `BYTES` of text that a row predicts from")
	flags.IntVar(&f.Stride, "stride", 0, "the `BYTES` from one row of text to the next (default: the context)")
	flags.StringVar(&f.resize, "resize", "", "the `WIDTHxHEIGHT` to scale images to")
	completeFlag(cmd, "format", prepare.Formats...)
	return cmd
}

func (f prepareFlags) options(cmd *cobra.Command, source string) (prepare.Options, error) {
	opts := f.Options
	opts.Source = source
	if opts.Context < 1 {
		return opts, errors.New("--context must be at least 1")
	}
	if opts.Holdout < 0 {
		return opts, errors.New("--holdout cannot be negative")
	}
	if opts.Holdout == 0 && cmd.Flags().Changed("holdout") {
		opts.Holdout = prepare.NoHoldout
	}
	if f.standardize {
		opts.Standardize = prepare.Always
	}
	if cmd.Flags().Changed("fill") {
		opts.Fill = &f.fill
	}
	if f.resize != "" {
		_, _ = fmt.Sscanf(f.resize, "%dx%d", &opts.Width, &opts.Height) // the next line checks all of it
		if f.resize != fmt.Sprintf("%dx%d", opts.Width, opts.Height) || opts.Width == 0 {
			return opts, fmt.Errorf("--resize is %q; write it like 32x32", f.resize)
		}
	}
	var separatorErr, decimalErr error
	opts.Separator, separatorErr = characterFlag("separator", f.separator)
	opts.Decimal, decimalErr = characterFlag("decimal", f.decimal)
	return opts, cmp.Or(separatorErr, decimalErr, opts.Validate())
}

func characterFlag(name, value string) (rune, error) {
	switch c := []rune(value); {
	case value == "":
		return 0, nil
	case value == "tab" || value == `\t`:
		return '\t', nil
	case len(c) == 1:
		return c[0], nil
	}
	return 0, fmt.Errorf("--%s is %q; it must be one character", name, value)
}

// runPrepare shows progress, and then the notes, which a bar would draw over.
func runPrepare(cmd *cobra.Command, opts prepare.Options) (dataset.Manifest, error) {
	var notes []string
	bar := newProgress(cmd.ErrOrStderr())
	opts.Progress = func(done, total int64) { bar.update(done, total, "preparing "+printable.Line(opts.Source)) }
	opts.Note = func(text string) { notes = append(notes, text) }
	m, err := prepare.Run(cmd.Context(), opts)
	bar.finish()
	for _, text := range notes {
		fmt.Fprintln(cmd.ErrOrStderr(), "note:", printable.Line(text))
	}
	return m, err
}

type prepareSummary struct {
	Dir      string           `json:"dir"`
	Digest   string           `json:"digest"`
	Rows     int64            `json:"rows"`
	TestRows int64            `json:"test_rows"`
	Slices   int              `json:"slices"`
	Size     int64            `json:"size"`
	Tensors  []dataset.Tensor `json:"tensors"`
	Classes  []string         `json:"classes,omitempty"`
}

func (s prepareSummary) print(w io.Writer) {
	fmt.Fprintf(w, "Prepared %s: %s rows to train on and %s to test, %s in %d slices\n",
		printable.Line(s.Dir), humanize.Comma(s.Rows), humanize.Comma(s.TestRows), humanize.Bytes(uint64(s.Size)), s.Slices)
	for _, t := range s.Tensors {
		fmt.Fprintf(w, "  %s\n", t)
	}
	if n := len(s.Classes); n > 0 {
		const most = 20
		var names []string
		for _, name := range s.Classes[:min(n, most)] {
			names = append(names, printable.Line(name))
		}
		if n > most {
			names = append(names, "...")
		}
		fmt.Fprintf(w, "  classes (%d): %s\n", n, strings.Join(names, ", "))
	}
}
