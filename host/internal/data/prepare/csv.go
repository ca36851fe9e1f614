package prepare

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

func (t *table) readCSV(f file) error {
	return t.streamText(f, func(r io.Reader) error { return t.readDelimited(f, r, t.Separator, t.Decimal) })
}

// readDelimited reads clean text. The separator and the decimal mark may be 0.
func (t *table) readDelimited(f file, r io.Reader, separator, mark rune) error {
	src := bufio.NewReaderSize(r, int(min(maxRecordSize, 64<<10+32*f.size)))
	sample, err := src.Peek(src.Size())
	if err == nil {
		sample = sample[:bytes.LastIndexByte(sample, '\n')+1]
		if len(sample) == 0 {
			return fmt.Errorf("row 1: %w", errLongRow)
		}
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	l, err := sniffLayout(sample, separator, t.Label+t.Text)
	if err != nil {
		return err
	}
	t.noteLayout(f, l)
	t.likelyLabel = l.likelyLabel
	if err := t.setColumns(l.names); err != nil {
		return err
	}
	t.chooseNotation(l, sample[l.offset:], mark)
	_, _ = src.Discard(l.offset) // Peek has buffered them
	return t.addRecords(l, src)
}

func (t *table) noteLayout(f file, l layout) {
	if t.visit != nil {
		return
	}
	if t.isGuessedTable(f) {
		t.notef("%s has even rows, so it is read as a table; --format text reads it as text", f.where)
	}
	if l.title != "" {
		t.notef("%s: skipped the text above row %d, which starts %.60q", f.where, l.line, l.title)
	}
	if !l.hasHeader {
		t.notef("%s has no header, so its columns are numbered from 1", f.where)
	} else if slices.ContainsFunc(l.names, isNumber) {
		t.notef("%s: took row %d as the header, though it holds numbers", f.where, l.line)
	}
}

// chooseNotation looks ahead for a number that shows the decimal mark.
func (t *table) chooseNotation(l layout, sample []byte, mark rune) {
	t.notation = notation{mark: byte(mark)}
	records := newCellReader(bytes.NewReader(sample[:min(len(sample), 1<<20)]), l)
	for header := l.hasHeader; t.notation.mark == 0 && t.visit == nil; header = false {
		cells, err := records.read()
		if err != nil || records.unended && len(sample) > 1<<20 {
			break
		}
		for i, cell := range cells[:min(len(cells), len(l.names))] {
			if !header && (t.roles[i] >= 0 && !t.columns[t.roles[i]].forced || t.roles[i] == roleLabel) && mayBeNumber(cell) {
				amount, _ := cutUnit(cell)
				_, _ = t.notation.parse(amount) // a bad cell is reported when its turn comes
			}
		}
	}
	// Semicolons are the habit of countries where 1.234 is over a thousand.
	t.notation.leansToPoint = l.separator != ';'
}

// sumNames start the row that a spreadsheet often has below its table.
var sumNames = []string{"total", "totals", "grand total", "sum", "mean", "average", "summe", "gesamt", "totale", "totaal"}

func (t *table) addRecords(l layout, r io.Reader) error {
	records := newCellReader(r, l)
	needed := len(trimEmpty(l.names))
	var first string // the first cell of the latest row
	var firstRow int
	for header := l.hasHeader; ; header = false {
		cells, err := records.read()
		t.row = records.start + l.line - 1
		switch {
		case errors.Is(err, io.EOF):
			if t.visit == nil && slices.Contains(sumNames, strings.TrimSuffix(fold(first), ":")) {
				t.notef("%s: kept the last row, %d, though it starts with %q; if it sums up the others, remove it", t.file.where, firstRow, first)
			}
			return nil
		case errors.Is(err, errLongRow):
			return fmt.Errorf("row %d: %w", t.row, err)
		case err != nil && errors.As(err, new(quoteError)):
			return fmt.Errorf("row %d, %w", t.row, err)
		case err != nil:
			return err
		}
		filled := len(trimEmpty(cells))
		if header || filled == 0 {
			continue
		}
		if l.hasHeader && needed > 1 && !t.running && slices.Equal(cells[:filled], l.names[:needed]) && !slices.ContainsFunc(l.names, isNumber) {
			t.notef("%s: skipped the rows that repeat the header", t.file.where)
			continue
		}
		for t.file.format == formatXLSX && len(cells) < needed { // a sheet stores no empty cells
			cells = append(cells, "")
		}
		if len(cells) < needed && records.unended {
			return fmt.Errorf("row %d has %d cells of %d, and is the last: %w", t.row, len(cells), needed, errCutShort)
		} else if len(cells) < needed || filled > len(l.names) {
			return fmt.Errorf("row %d has %d cells, but the table has %d columns, separated by %q", t.row, len(cells), needed, l.separator)
		}
		first, firstRow = cells[0], t.row
		for i, cell := range cells[:min(len(cells), len(l.names))] {
			if err := t.setText(i, cell); err != nil {
				return t.cellError(i, err)
			}
		}
		if err := t.endRow(); err != nil {
			return err
		}
	}
}

// trimEmpty drops the empty cells at the end of a record.
func trimEmpty(cells []string) []string {
	for i, cell := range slices.Backward(cells) {
		if strings.TrimSpace(cell) != "" {
			return cells[:i+1]
		}
	}
	return nil
}
