package prepare

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
)

func (t *table) readCSV(f file) error {
	return t.streamText(f, func(r io.Reader) error {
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
		l, err := sniffLayout(sample, t.Separator, t.Label+t.Text)
		if err != nil {
			return err
		}
		if l.title != "" {
			t.notef("%s: skipped the text above row %d, which starts %.60q", f.path, l.line, l.title)
		}
		if !l.hasHeader {
			t.notef("%s has no header, so its columns are numbered from 1", f.path)
		} else if slices.ContainsFunc(l.names, isNumber) {
			t.notef("%s: took row %d as the header, though it holds numbers", f.path, l.line)
		}
		if err := t.setColumns(l.names); err != nil {
			return err
		}
		t.split = f.split
		t.chooseNotation(l, sample[l.offset:])
		_, _ = src.Discard(l.offset) // Peek has buffered them
		return t.addRecords(l, src)
	})
}

// chooseNotation looks ahead for a number that shows the decimal mark.
func (t *table) chooseNotation(l layout, sample []byte) {
	t.notation = notation{mark: byte(t.Decimal)}
	records := newCSVReader(bytes.NewReader(sample), l.separator)
	for header := l.hasHeader; t.notation.mark == 0 && records.InputOffset() < 1<<20; header = false {
		cells, err := records.Read()
		if err != nil {
			break
		}
		for i, cell := range cells[:min(len(cells), len(t.roles))] {
			if !header && (t.roles[i] >= 0 || t.roles[i] == roleLabel) {
				_, _ = t.notation.parse(cell) // a bad cell is reported when its turn comes
			}
		}
	}
	// Semicolons are the habit of countries where 1.234 is over a thousand.
	t.notation.leansToPoint = l.separator != ';'
}

func newCSVReader(r io.Reader, separator rune) *csv.Reader {
	records := csv.NewReader(r)
	records.Comma = separator
	records.FieldsPerRecord = -1
	records.ReuseRecord = true
	records.TrimLeadingSpace = separator != '\t' // or it would swallow empty cells
	return records
}

func (t *table) addRecords(l layout, r io.Reader) error {
	src := &ration{r: r}
	records := newCSVReader(src, l.separator)
	needed := len(trimEmpty(t.names))
	for header, row := l.hasHeader, l.line-1; ; header, src.used = false, 0 {
		cells, err := records.Read()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return recordError(err, l.line-1, row)
		}
		row, _ = records.FieldPos(0)
		row += l.line - 1
		filled := len(trimEmpty(cells))
		if header || filled == 0 {
			continue
		}
		if len(cells) < needed || filled > len(t.names) {
			return fmt.Errorf("row %d has %d cells, but the table has %d columns, separated by %q", row, len(cells), needed, l.separator)
		}
		for i, cell := range cells[:min(len(cells), len(t.names))] {
			if err := t.setText(i, cell); err != nil {
				return t.cellError(row, i, err)
			}
		}
		if err := t.endRow(row); err != nil {
			return err
		}
	}
}

func recordError(err error, skipped, lastRow int) error {
	var syntax *csv.ParseError
	switch {
	case errors.As(err, &syntax):
		return fmt.Errorf(`row %d, character %d: %w; put a cell that holds a " in quotes, and double its own`, skipped+syntax.StartLine, syntax.Column, syntax.Err)
	case errors.Is(err, errLongRow):
		return fmt.Errorf("row %d: %w", lastRow+1, err)
	}
	return err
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
