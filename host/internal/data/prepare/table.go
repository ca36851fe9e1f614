package prepare

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

const (
	maxColumns    = 1 << 17
	maxRecordSize = 4 << 20 // bytes of text in one row
)

var (
	errLongRow    = fmt.Errorf("it is longer than %d MiB; is a quote left open?", maxRecordSize>>20)
	errLateColumn = errors.New("the first row lacks this column")
)

// A table turns cells into rows, for every format that has named columns.
// The first columns that it sees fix the features; later ones match by name.
type table struct {
	*preparation
	visit func(scannedRow) error // if set, the rows go to it and nowhere else

	target      string // the key of the label or text column, if any
	running     bool   // the target is running text
	labelCells  column // keeps the labels' unit
	likelyLabel string // in a table without names
	ignored     selection
	missing     map[string]bool // the keys of --missing
	places      map[string]int  // of each feature, by key
	columns     []*column
	unused      []string
	wordBytes   int
	encoders    []*encoder

	file     file
	notation notation
	names    []string // the file's own, then those of its partition
	keys     []string
	own      int
	added    []string // the values of the partition's columns
	roles    []role
	absent   []int // features that the current columns lack

	row    int
	record []byte
	cells  []string // when scanning
	label  label
}

// readTables reads files of rows, or of images if that is what the rows hold.
func (p *preparation) readTables(files []file) error {
	takePartitions(files)
	unwrap(files, 0)
	markTables(files)
	if images, err := p.imageColumns(files[0]); err != nil {
		return err
	} else if len(images) > 0 {
		return p.readEmbedded(files, images[0])
	}
	files, err := p.dropUnlabelled(files)
	if err != nil {
		return err
	}
	files = p.assignFiles(files)
	p.checkJoined(files)
	err = eachFile(files, p.newTable().readFile)
	if !errors.Is(err, errLateColumn) {
		return err
	}
	names, err := p.allColumns(files)
	if err != nil {
		return err
	}
	p.rows, p.labels, p.sourceRead = [splits]*shuffler{}, newLabelSet(p.ExactLabels), 0
	t := p.newTable()
	if err := t.plan(names); err != nil {
		return files[0].wrap(err)
	}
	return eachFile(files, t.readFile)
}

func (p *preparation) newTable() *table {
	t := &table{preparation: p}
	if len(p.Missing) > 0 {
		t.missing = map[string]bool{}
	}
	for _, text := range p.Missing {
		t.missing[categoryKey(text)] = true
	}
	return t
}

func (t *table) readFile(f file) error {
	t.file, t.names, t.own, t.row = f, nil, -1, 0
	t.notation = notation{mark: byte(t.Decimal), leansToPoint: true}
	switch f.format {
	case formatJSON:
		return t.readJSON(f)
	case formatParquet:
		return t.readParquet(f)
	case formatXLSX:
		return t.readXLSX(f)
	}
	return t.readCSV(f)
}

// setColumns says what the cells of the following rows are.
func (t *table) setColumns(names []string) error {
	if len(names) > maxColumns {
		return fmt.Errorf("it has more than %d columns", maxColumns)
	}
	t.names, t.own, t.added = slices.Clone(names), len(names), nil
	for _, part := range t.file.partition {
		if !slices.Contains(columnKeys(names), fold(part.column)) {
			t.names, t.added = append(t.names, part.column), append(t.added, part.value)
		}
	}
	t.keys = columnKeys(t.names)
	if t.visit != nil {
		t.roles, t.cells = slices.Repeat([]role{roleScanned}, len(t.keys)), make([]string, len(t.keys))
		return nil
	}
	for _, name := range t.names[t.own:] {
		t.notef("took the column %q from the names of the folders", name)
	}
	if t.places == nil {
		if err := t.plan(t.names); err != nil {
			return err
		}
	}
	if t.target != "" && !slices.Contains(t.keys, t.target) {
		return fmt.Errorf("it lacks the column %q; move a file without it out of the folder", t.target)
	}
	return t.assignRoles()
}

// mayVary reports whether a column may be in one record and not in the next.
// In a file with a fixed header, that would be another table.
func (t *table) mayVary(name string) bool {
	return t.file.format == formatJSON || t.file.format == formatParquet && strings.HasSuffix(name, "]")
}

func (t *table) assignRoles() error {
	t.roles, t.absent = t.roles[:0], t.absent[:0]
	present := make([]bool, len(t.columns))
	for i, key := range t.keys {
		r, special := t.specialRole(i, key)
		switch place, ok := t.places[key]; {
		case special:
		case ok:
			r, present[place] = role(place), true
		case t.mayVary(key):
			r = roleLate
		default:
			return fmt.Errorf("it has a column %.60q that the first file lacks; add it there, or move one of them out of the folder", t.names[i])
		}
		t.roles = append(t.roles, r)
	}
	for place, ok := range present {
		if name := t.columns[place].name; !ok && t.Fill == nil && !t.mayVary(name) {
			return fmt.Errorf("it lacks the column %.60q that the first file has; leave that out with --ignore, or give it a value with --fill", name)
		} else if !ok {
			t.absent = append(t.absent, place)
		}
	}
	return nil
}

// setText takes a cell that is written out.
func (t *table) setText(column int, text string) error {
	switch r := t.roles[column]; {
	case r >= 0:
		c, err := t.readCell(t.columns[r], text)
		t.setCell(int(r), c)
		return err
	case r == roleLabel:
		return t.setLabel(text)
	case r == roleText:
		return t.addText(t.file.split, strings.NewReader(text))
	case r == roleScanned:
		t.cells[column] = text
	case r == roleLate && text != "":
		return errLateColumn
	case r == roleEmpty && strings.TrimSpace(text) != "":
		return fmt.Errorf("%.60q is in a column that has no name", text)
	}
	return nil
}

// setNumber takes a cell that is stored as a number. NaN means missing.
func (t *table) setNumber(column int, v float64) (err error) {
	switch r, null := t.roles[column], math.IsNaN(v); {
	case r >= 0:
		if t.missing != nil && t.missing[strconv.FormatFloat(v, 'f', -1, 64)] {
			v = math.NaN()
		}
		var c cell
		c, err = t.readNumber(t.columns[r], v)
		t.setCell(int(r), c)
	case r == roleLabel:
		t.label, err = t.labels.number(v)
	case r == roleScanned && null:
		t.cells[column] = ""
	case r == roleScanned:
		t.cells[column] = strconv.FormatFloat(v, 'f', -1, 64)
	case r == roleText && !null:
		err = errors.New("it holds no text")
	case r == roleLate && !null:
		err = errLateColumn
	}
	return err
}

func (t *table) setCell(place int, c cell) {
	binary.LittleEndian.PutUint64(t.record[cellSize*place:], uint64(c))
}

// setLabel tells numbers from names. "None" and "true" are fine names.
func (t *table) setLabel(text string) (err error) {
	if _, known := t.labels.ids[text]; !known {
		if _, isWord := parseWord(strings.TrimSpace(text)); !isWord {
			v, err := t.notation.parse(text)
			if t.Regression { // otherwise 10% and $$ are fine names too
				v, err = t.parseAmount(&t.labelCells, text)
			}
			switch {
			case errors.Is(err, errAmbiguous):
				return fmt.Errorf("%q %w", text, err)
			case err == nil && math.Abs(v) < 1<<53: // beyond that, different ids would be one number
				t.label, err = t.labels.written(v, text)
				return err
			}
		}
		if (t.Regression || t.labels.fractions) && strings.TrimSpace(text) != "" {
			return fmt.Errorf("%.60q is not a number, though the labels are quantities", text)
		}
	}
	t.label, err = t.labels.name(text)
	return err
}

func (t *table) cellError(column int, err error) error {
	if name := strings.TrimSpace(t.names[column]); name != "" {
		return fmt.Errorf("row %d, column %.60q: %w", t.row, name, err)
	}
	return fmt.Errorf("row %d, column %d: %w", t.row, column+1, err)
}

// endRow adds the row whose cells have been set.
func (t *table) endRow() error {
	for i, value := range t.added {
		if err := t.setText(t.own+i, value); err != nil {
			return t.cellError(t.own+i, err)
		}
	}
	if t.visit != nil {
		return t.visit(scannedRow{t.row, t.names, t.keys, t.cells})
	}
	if t.running {
		return nil
	}
	for _, place := range t.absent {
		c := t.columns[place]
		// Gaps at the end of a list would hide that its values are no fixed features.
		if t.Fill == nil && place > 0 && strings.HasSuffix(c.name, "]") && !strings.HasSuffix(c.name, "[0]") && cellAt(t.record, place-1) != gap {
			return fmt.Errorf("row %d has no %.60q, so its list is shorter than others; pad lists with --fill, or leave them out with --ignore", t.row, c.name)
		}
		missing, _ := t.readNumber(c, math.NaN()) // a gap is never refused
		t.setCell(place, missing)
	}
	return t.add(t.file.split, t.record, t.label)
}
