package prepare

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
)

const (
	// DefaultContext is the number of bytes that a row of text predicts from.
	DefaultContext = 64
	// NoHoldout, as Options.Holdout, holds out nothing, even of text.
	NoHoldout = -1
)

// A Standardize says when features are brought to mean 0 and deviation 1.
type Standardize int

// The choices. IfLarge leaves alone features that a network can take as they are.
const (
	Never Standardize = iota
	IfLarge
	Always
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

	Standardize Standardize

	Ignore     []string // columns or arrays to leave out
	Fill       *float64 // stands in for a missing feature
	Categories []string // columns to read as categories, whatever they hold
	Missing    []string // further spellings of a gap
	Dates      string   // "dmy" or "mdy", for a column that does not show which
	Sheet      string   // of a workbook
	Separator  rune     // of a CSV file's cells
	Decimal    rune     // '.' or ','
	Encoding   string   // of text that does not mark its own

	Text    string // a table's column to read as running text
	Context int    // a row of text has one byte more than this
	Stride  int    // bytes from one row of text to the next; by default Context

	Width, Height int // to scale images to

	// Progress, if set, hears how much of the work is done, in no set unit.
	Progress func(done, total int64)
	// Counted, if set, hears how many rows of each split each class has.
	Counted func(train, test []int64)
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
	case o.Dates != "" && o.Dates != "dmy" && o.Dates != "mdy":
		return errors.New("--dates must be dmy or mdy")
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

// unused lists the flags that were given and mean nothing to a format. The demo
// sets Context and Stride whatever the source, so those do not count.
func (o Options) unused(format string) (flags []string) {
	table := isTable(format)
	arrays := format == formatIDX || format == formatNumPy
	for _, f := range []struct {
		name          string
		given, useful bool
	}{
		{"--categories", len(o.Categories) > 0, table},
		{"--missing", len(o.Missing) > 0, table},
		{"--dates", o.Dates != "", table},
		{"--sheet", o.Sheet != "", format == formatXLSX || format == formatImages},
		{"--ignore", len(o.Ignore) > 0, table || arrays},
		{"--fill", o.Fill != nil, table || arrays},
		{"--separator", o.Separator != 0, format == formatCSV},
		{"--decimal", o.Decimal != 0, table},
		{"--encoding", o.Encoding != "", format == formatCSV || format == formatJSON || format == formatText},
		{"--text", o.Text != "", table},
		{"--resize", o.Width != 0, format == formatImages || format == formatParquet},
	} {
		if f.given && !f.useful {
			flags = append(flags, f.name)
		}
	}
	return flags
}
