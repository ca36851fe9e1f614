// Package prepare turns the files that people have into a dataset.
//
// A reader for each format hands rows to a shuffler, which spills to disk, so
// memory does not grow with the source. Slices are written to a hidden folder
// and moved into place once all are complete.
package prepare

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/host/internal/textfile"
	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	// DefaultContext is the number of bytes that a row of text predicts from.
	DefaultContext = 64
	// NoHoldout, as Options.Holdout, holds out nothing, even of text.
	NoHoldout = -1

	maxRowSize = 16 << 20 // bytes of inputs in one row
)

// Options say what to prepare. Only Source and Out are required.
type Options struct {
	Source string // a file or a folder
	Out    string // a folder that is absent or empty
	Format string // one of Formats; by default the files show it
	Seed   uint64

	// Holdout is the share of rows that become the test split if the source
	// has none of its own. Zero means a tenth of text, and nothing otherwise.
	Holdout float64

	Label       string // a column's name or number, or an array's name
	NoLabel     bool   // a table has only features
	Regression  bool   // labels are quantities, even if all are whole
	ExactLabels bool   // labels that differ only in case, spacing or a full stop stay apart

	Ignore    []string // columns or arrays to leave out
	Fill      *float64 // stands in for a missing feature
	Separator rune     // of a CSV file's cells
	Decimal   rune     // '.' or ','
	Encoding  string   // of text that does not mark its own

	Text    string // a table's column to read as running text
	Context int    // a row of text has one byte more than this
	Stride  int    // bytes from one row of text to the next; by default Context

	Width, Height int // to scale images to

	// Progress, if set, hears how much of the work is done, in no set unit.
	Progress func(done, total int64)
	// Note, if set, hears of each thing that was assumed or left out.
	Note func(text string)
}

// Validate refuses options that no source could satisfy.
func (o Options) Validate() error {
	switch {
	case o.Source == "" || o.Out == "":
		return errors.New("both a source and --out are needed")
	case o.Format != "" && !slices.Contains(Formats, o.Format):
		return fmt.Errorf("--format is %q; it must be one of %s", o.Format, strings.Join(Formats, ", "))
	case o.Holdout != NoHoldout && !(o.Holdout >= 0 && o.Holdout < 1):
		return fmt.Errorf("--holdout is %v; it must be a share below 1, such as 0.1", o.Holdout)
	case o.Label != "" && (o.NoLabel || o.Text != ""):
		return errors.New("--label cannot go with --no-label or --text")
	case o.Fill != nil && !fitsFloat32(*o.Fill):
		return errors.New("--fill must be a finite number")
	case o.Decimal != 0 && o.Decimal != '.' && o.Decimal != ',':
		return errors.New("--decimal must be . or ,")
	case o.Separator != 0 && (strings.ContainsRune("\"\r\n\uFFFD", o.Separator) || !utf8.ValidRune(o.Separator)):
		return fmt.Errorf("--separator cannot be %q", o.Separator)
	case o.Context < 0 || o.Context >= maxRowSize:
		return fmt.Errorf("--context must be from 1 to %d", maxRowSize-1)
	case o.Stride < 0 || o.Stride > cmp.Or(o.Context, DefaultContext):
		return errors.New("--stride must be from 1 to --context, or text would be skipped")
	case o.Width < 0 || o.Height < 0 || (o.Width == 0) != (o.Height == 0) || max(o.Width, o.Height) > maxSide:
		return fmt.Errorf("--resize needs a width and a height from 1 to %d", maxSide)
	case o.Encoding != "":
		_, err := textfile.Lookup(o.Encoding)
		return err
	}
	return nil
}

// Run writes the dataset. Equal sources and options give equal bytes. After an
// error, or if ctx ends, nothing of the dataset is left behind.
func Run(ctx context.Context, opts Options) (dataset.Manifest, error) {
	if err := opts.Validate(); err != nil {
		return dataset.Manifest{}, err
	}
	p := &preparation{Options: opts, ctx: ctx, labels: newLabelSet(opts.ExactLabels)}
	format, files, err := p.findFiles()
	if err != nil {
		return dataset.Manifest{}, err
	}
	if p.stage, err = newStage(opts.Out); err != nil {
		return dataset.Manifest{}, err
	}
	defer p.stage.remove()

	for _, f := range files {
		p.sourceSize += f.size
	}
	if err := p.read(format, files); err != nil {
		return dataset.Manifest{}, cmp.Or(ctx.Err(), err)
	}
	if err := p.write(); err != nil {
		return dataset.Manifest{}, err
	}
	if err := p.stage.commit(p.manifest); err != nil {
		return dataset.Manifest{}, err
	}
	p.progress(1)
	return p.manifest, nil
}

// A preparation is one call of Run.
type preparation struct {
	Options
	ctx   context.Context
	stage *stage

	manifest dataset.Manifest
	inputs   dataset.Tensor
	labelled bool
	labels   *labelSet
	rows     [splits]*shuffler
	text     [splits]*corpus
	filled   int64 // missing values that Fill stood in for

	sourceSize, sourceRead int64
	reported               int64
}

func (p *preparation) read(format string, files []file) (err error) {
	switch format {
	case formatIDX, formatNumPy:
		err = p.readArrays(format, files)
	case formatImages:
		err = p.readImages(files)
	case formatText:
		err = eachFile(files, p.readText)
	default:
		t := &table{preparation: p}
		readers := map[string]func(file) error{formatCSV: t.readCSV, formatJSON: t.readJSON, formatParquet: t.readParquet}
		err = eachFile(files, readers[format])
	}
	if err == nil && p.filled > 0 {
		p.notef("filled %d missing values with %v", p.filled, *p.Fill)
	}
	if err == nil && p.text[train] != nil {
		err = p.cutWindows()
	}
	if err == nil && (p.rows[train] == nil || p.rows[train].len == 0) {
		err = fmt.Errorf("%s has no rows to train on", p.Source)
	}
	return err
}

// eachFile reads the files in turn, and names the one that fails.
func eachFile(files []file, read func(file) error) error {
	for _, f := range files {
		err := read(f)
		var named *os.PathError
		switch {
		case err == nil:
		case errors.As(err, &named):
			return err
		case errors.Is(err, textfile.ErrNotUTF8):
			return fmt.Errorf("%s: %w, or name its encoding with --encoding", f.path, err)
		default:
			return fmt.Errorf("%s: %w", f.path, err)
		}
	}
	return nil
}

// declare fixes what a row is. A reader calls it before add.
func (p *preparation) declare(dtype safetensors.DType, shape []int, labelled bool) error {
	inputs := dataset.Tensor{Name: "inputs", DType: dtype, Shape: shape}
	if p.rows[train] != nil {
		if inputs.String() != p.inputs.String() || labelled != p.labelled {
			return fmt.Errorf("it gives %s, but what came before gives %s", describe(inputs, labelled), describe(p.inputs, p.labelled))
		}
		return nil
	}
	row := inputs.Info(1)
	if row.Validate() != nil || row.Size() == 0 || row.Size() > maxRowSize {
		return fmt.Errorf("it gives %s, but a row must take from 1 byte to %d MiB", inputs, maxRowSize>>20)
	}
	p.inputs, p.labelled = inputs, labelled
	for s := range p.rows {
		p.rows[s] = newShuffler(int(row.Size())+p.labelSize(), p.Seed, uint64(s), p.stage.scratch)
	}
	return nil
}

func describe(inputs dataset.Tensor, labelled bool) string {
	if labelled {
		return inputs.String() + " with labels"
	}
	return inputs.String() + " without labels"
}

func (p *preparation) labelSize() int {
	if p.labelled {
		return labelSize
	}
	return 0
}

// add takes one row. It copies inputs.
func (p *preparation) add(s split, inputs []byte, l label) error {
	record, err := p.rows[s].add()
	if err != nil {
		return err
	}
	if n := copy(record, inputs); p.labelled {
		l.put(record[n:])
	}
	return nil
}

func (p *preparation) notef(format string, args ...any) {
	if p.Note != nil {
		p.Note(fmt.Sprintf(format, args...))
	}
}

// readingShare is roughly the part of the time that goes on reading.
const readingShare = 0.8

// advance counts bytes of the source as read, and says whether to go on.
func (p *preparation) advance(n int64) error {
	p.sourceRead += n
	p.progress(readingShare * min(1, float64(p.sourceRead)/float64(max(p.sourceSize, 1))))
	return p.ctx.Err()
}

func (p *preparation) progress(share float64) {
	const steps = 1000
	if done := int64(math.Floor(share * steps)); done > p.reported && p.Progress != nil {
		p.reported = done
		p.Progress(done, steps)
	}
}
