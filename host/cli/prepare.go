package cli

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/host/internal/data/prepare"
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

SRC may be a table (CSV, TSV, XLSX, JSON Lines, Parquet), arrays (NPY, NPZ, IDX),
text, or images (PNG, JPEG, WebP, BMP) in a folder for each class or with a table
of labels. It may be compressed, or in a ZIP or tar archive. Files named train
and test stay apart. Categories, dates and gaps in a table are encoded.`,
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
			_, s, err := runPrepare(cmd, opts)
			if err != nil {
				return err
			}
			return report(cmd, s, s.print)
		},
	}
	cmd.Flags().StringVar(&f.Out, "out", "", "the `DIR` to write")
	f.add(cmd, prepare.DefaultContext, "0.1 of text, otherwise 0")
	return cmd
}

// add gives a command the flags that say how a source is read.
func (f *prepareFlags) add(cmd *cobra.Command, context int, holdout string) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var(oneColumn{&f.Label}, "label", "the `COLUMN` or array to predict, by name or by number from 1")
	flags.BoolVar(&f.NoLabel, "no-label", false, "store inputs only")
	flags.Float64Var(&f.Holdout, "holdout", 0, "the `SHARE` to test on if SRC has no test split (default "+holdout+")")
	flags.Uint64Var(&f.Seed, "seed", 0, "the `NUMBER` that decides the shuffle")
	flags.StringVar(&f.Format, "format", "", "the `NAME` of the format, if the files do not show it: "+strings.Join(prepare.Formats, ", "))
	flags.StringSliceVar(&f.Ignore, "ignore", nil, "`COLUMNS` or arrays to leave out")
	flags.Float64Var(&f.fill, "fill", 0, "the `NUMBER` that stands in for a missing feature (default in a table: the column's mean)")
	flags.StringSliceVar(&f.Missing, "missing", nil, "further `VALUES` that mark a gap in a table, such as unknown or -999")
	flags.StringSliceVar(&f.Categories, "categories", nil, "`COLUMNS` to encode as categories, even if they hold numbers or many values")
	flags.StringVar(&f.Dates, "dates", "", "the `ORDER` of a date such as 01/02/2024: dmy or mdy (default: detected)")
	flags.StringVar(&f.Sheet, "sheet", "", "the `NAME` of the sheet to read, if a workbook has several")
	flags.BoolVar(&f.standardize, "standardize", false, "bring each feature to mean 0 and deviation 1, and record how")
	flags.BoolVar(&f.Regression, "regression", false, "store labels as quantities, even if all are whole numbers")
	flags.BoolVar(&f.ExactLabels, "exact-labels", false, "keep apart labels such as A and a, or 01 and 1")
	flags.StringVar(&f.separator, "separator", "", "the `CHARACTER` between cells, or tab (default: detected)")
	flags.StringVar(&f.decimal, "decimal", "", "the decimal `MARK`, . or , (default: detected)")
	flags.StringVar(&f.Encoding, "encoding", "", "the `NAME` of a legacy encoding, such as windows-1251")
	flags.Var(oneColumn{&f.Text}, "text", "the `COLUMN` of a table to read as running text")
	flags.IntVar(&f.Context, "context", context, "the `BYTES` of text that a row predicts from")
	flags.IntVar(&f.Stride, "stride", 0, "the `BYTES` from one row of text to the next (default: the context)")
	flags.StringVar(&f.resize, "resize", "", "the `WIDTHxHEIGHT` to scale images to")
	completeFlag(cmd, "format", prepare.Formats...)
	completeFlag(cmd, "dates", "dmy", "mdy")
}

// A oneColumn is a flag that refuses a second column, since the first would
// then become a feature unnoticed.
type oneColumn struct{ name *string }

func (c oneColumn) String() string { return *c.name }
func (oneColumn) Type() string     { return "string" }

func (c oneColumn) Set(name string) error {
	if *c.name != "" && *c.name != name {
		return fmt.Errorf("it takes one column, and %q is already named; choose one, and leave the other out with --ignore", *c.name)
	}
	*c.name = name
	return nil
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
func runPrepare(cmd *cobra.Command, opts prepare.Options) (dataset.Manifest, prepareSummary, error) {
	var s prepareSummary
	var notes []string
	bar := newProgress(cmd.ErrOrStderr())
	opts.Progress = func(done, total int64) { bar.update(done, total, "preparing "+printable.Line(opts.Source)) }
	opts.Note = func(text string) { notes = append(notes, text) }
	opts.Counted = func(train, test []int64) { s.ClassRows, s.ClassTestRows = train, test }
	m, err := prepare.Run(cmd.Context(), opts)
	bar.finish()
	for _, text := range notes {
		fmt.Fprintln(cmd.ErrOrStderr(), "note:", printable.Line(text))
	}
	s.describe(opts.Out, m)
	return m, s, err
}
