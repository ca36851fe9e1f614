package prepare

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	maxColumns    = 1 << 17
	maxRecordSize = 4 << 20 // bytes of text in one row
)

// A role is what a column is for: one of these, or its place among the features.
type role int

const (
	roleIgnored role = -1 - iota
	roleLabel
	roleText
	roleEmpty // it has no name, so it must have no values
)

// A table turns cells into rows, for every format that has named columns.
// The first columns that it sees fix the features; later ones match by name.
type table struct {
	*preparation
	notation notation
	target   string         // the key of the label or text column, if any
	running  bool           // the target is running text
	places   map[string]int // of each feature, by key

	names  []string
	roles  []role
	absent []int // features that the current columns lack

	split split
	row   []byte
	label label
}

// columnKeys folds the names, and numbers repeats to tell them apart.
func columnKeys(names []string) []string {
	keys, seen := make([]string, len(names)), map[string]int{}
	for i, name := range names {
		key := fold(name)
		if seen[key]++; seen[key] > 1 && key != "" {
			key += "[#" + strconv.Itoa(seen[key]) + "]"
		}
		keys[i] = key
	}
	return keys
}

// within reports whether a column is the named one, or is nested in it.
func within(key, name string) bool {
	rest, ok := strings.CutPrefix(key, name)
	return ok && (rest == "" || rest[0] == '[' || rest[0] == '.')
}

// findColumn looks for a name, then for a position counted from 1.
func findColumn(keys []string, name string) int {
	key := fold(name)
	if i := slices.Index(keys, key); i >= 0 {
		return i
	}
	if n, err := strconv.Atoi(name); err == nil && n >= 1 && n <= len(keys) {
		return n - 1
	}
	return slices.IndexFunc(keys, func(k string) bool { return within(k, key) })
}

func listColumns(names []string) string {
	var quoted []string
	for _, name := range names {
		if name != "" {
			quoted = append(quoted, fmt.Sprintf("%.60q", name))
		}
	}
	return list(quoted)
}

// chooseTarget finds the column of labels or of text.
func (t *table) chooseTarget(names, keys []string) error {
	if name := t.Label + t.Text; name != "" {
		i := findColumn(keys, name)
		if i < 0 {
			return fmt.Errorf("it has no column %q; its columns are %s", name, listColumns(names))
		}
		return t.setTarget(keys, i, name, t.Text != "")
	}
	if t.NoLabel {
		return nil
	}
	for _, usual := range []string{"label", "labels", "target", "class", "text"} {
		if i := slices.IndexFunc(keys, func(k string) bool { return k == usual || k == usual+"[0]" }); i >= 0 {
			t.notef("took the column %q as what to predict; --label or --text names another", usual)
			return t.setTarget(keys, i, usual, usual == "text")
		}
	}
	return fmt.Errorf("say which column to predict with --label COLUMN (hypha data prepare also takes --no-label); the columns are %s", listColumns(names))
}

func (t *table) setTarget(keys []string, i int, name string, running bool) error {
	t.target, t.running = keys[i], running
	if slices.Contains(keys, t.target+"[#2]") {
		return fmt.Errorf("%q names more than one value in a row; rename one of those columns", name)
	}
	key := fold(name)
	if t.target != key && within(t.target, key) && slices.ContainsFunc(keys[i+1:], func(k string) bool { return within(k, key) }) {
		return fmt.Errorf(`%q names more than one value in a row; give each row one, as pandas does with to_json(orient="records")`, name)
	}
	return nil
}

// plan decides, from the first columns, which are the features.
func (t *table) plan(names, keys []string) error {
	if err := t.chooseTarget(names, keys); err != nil {
		return err
	}
	t.Ignore = slices.Clone(t.Ignore)
	for n, name := range t.Ignore {
		i := findColumn(keys, name)
		if i < 0 {
			return fmt.Errorf("it has no column %q to ignore; its columns are %s", name, listColumns(names))
		}
		if t.Ignore[n] = fold(name); !within(keys[i], t.Ignore[n]) {
			t.Ignore[n] = keys[i]
		}
	}
	t.places = map[string]int{}
	if t.running {
		return nil
	}
	for i, key := range keys {
		switch _, ok := t.specialRole(i, key); {
		case !ok:
			t.places[key] = len(t.places)
			t.manifest.Features = append(t.manifest.Features, norm.NFC.String(strings.TrimSpace(names[i])))
		case isRowIndex(i, key):
			t.notef("left out column %d, %q, as an index of the rows", i+1, names[i])
		}
	}
	if len(t.places) == 0 {
		return errors.New("it has no column left to learn from")
	}
	t.row = make([]byte, 4*len(t.places))
	return t.declare(safetensors.F32, []int{len(t.places)}, t.target != "")
}

// isRowIndex recognises the row numbers that pandas and R save with a table.
// Each time that pandas reads and saves it again, it gains another such column.
func isRowIndex(i int, key string) bool {
	return i == 0 && key == "" || within(key, "unnamed: 0") || strings.HasPrefix(key, "__index_level_")
}

// specialRole returns the role of a column that is not a feature.
func (t *table) specialRole(i int, key string) (role, bool) {
	switch {
	case key != "" && key == t.target && t.running:
		return roleText, true
	case key != "" && key == t.target:
		return roleLabel, true
	case t.running, isRowIndex(i, key), slices.ContainsFunc(t.Ignore, func(name string) bool { return within(key, name) }):
		return roleIgnored, true
	}
	return roleEmpty, key == ""
}

// setColumns says what the cells of the following rows are.
func (t *table) setColumns(names []string) error {
	if len(names) > maxColumns {
		return fmt.Errorf("it has more than %d columns", maxColumns)
	}
	keys := columnKeys(names)
	if t.places == nil {
		if err := t.plan(names, keys); err != nil {
			return err
		}
	}
	if t.target != "" && !slices.Contains(keys, t.target) {
		return fmt.Errorf("it lacks the column %q; move a file without it out of the folder", t.target)
	}
	t.names, t.roles, t.absent = slices.Clone(names), t.roles[:0], t.absent[:0]
	present := make([]bool, len(t.places))
	for i, key := range keys {
		r, special := t.specialRole(i, key)
		if !special {
			place, ok := t.places[key]
			if !ok {
				return fmt.Errorf("it has a column %.60q that the first row lacks", names[i])
			}
			r, present[place] = role(place), true
		}
		t.roles = append(t.roles, r)
	}
	for place, ok := range present {
		if !ok {
			t.absent = append(t.absent, place)
		}
	}
	return nil
}

// setText takes a cell that is written out.
func (t *table) setText(column int, cell string) error {
	switch r := t.roles[column]; {
	case r >= 0:
		v, err := t.notation.parse(cell)
		if err == nil {
			return t.setFeature(int(r), v)
		}
		if errors.Is(err, errNotNumber) {
			return fmt.Errorf("%.60q %w; correct it, or leave the column out with --ignore", cell, err)
		}
		return fmt.Errorf("%.60q %w", cell, err)
	case r == roleLabel:
		return t.setLabel(cell)
	case r == roleText:
		return t.addText(t.split, strings.NewReader(cell))
	case r == roleEmpty && strings.TrimSpace(cell) != "":
		return fmt.Errorf("%.60q is in a column that has no name", cell)
	}
	return nil
}

// setNumber takes a cell that is stored as a number. NaN means missing.
func (t *table) setNumber(column int, v float64) (err error) {
	switch r := t.roles[column]; {
	case r >= 0:
		err = t.setFeature(int(r), v)
	case r == roleLabel:
		t.label, err = t.labels.number(v)
	case r == roleText:
		err = errors.New("it holds no text")
	}
	return err
}

func (t *table) setFeature(place int, v float64) error {
	f, err := t.feature(v)
	binary.LittleEndian.PutUint32(t.row[4*place:], math.Float32bits(f))
	return err
}

// setLabel tells numbers from names. "None" and "true" are fine names.
func (t *table) setLabel(cell string) (err error) {
	if _, known := t.labels.ids[cell]; !known {
		if _, isWord := parseWord(strings.TrimSpace(cell)); !isWord {
			switch v, err := t.notation.parse(cell); {
			case errors.Is(err, errAmbiguous):
				return fmt.Errorf("%q %w", cell, err)
			case err == nil && math.Abs(v) < 1<<53: // beyond that, different ids would be one number
				t.label, err = t.labels.number(v)
				return err
			}
		}
		if (t.Regression || t.labels.fractions) && strings.TrimSpace(cell) != "" {
			return fmt.Errorf("%.60q is not a number, though the labels are quantities", cell)
		}
	}
	t.label, err = t.labels.name(cell)
	return err
}

func (t *table) cellError(row, column int, err error) error {
	if name := strings.TrimSpace(t.names[column]); name != "" {
		return fmt.Errorf("row %d, column %.60q: %w", row, name, err)
	}
	return fmt.Errorf("row %d, column %d: %w", row, column+1, err)
}

// endRow adds the row whose cells have been set.
func (t *table) endRow(row int) error {
	if t.running {
		return nil
	}
	for _, place := range t.absent {
		if err := t.setFeature(place, math.NaN()); err != nil {
			return fmt.Errorf("row %d, column %.60q: %w", row, t.manifest.Features[place], err)
		}
	}
	return t.add(t.split, t.row, t.label)
}

var errLongRow = fmt.Errorf("it is longer than %d MiB; is a quote left open?", maxRecordSize>>20)

// A ration bounds what a parser can take for one row, which it buffers whole.
type ration struct {
	r    io.Reader
	used int
}

func (r *ration) Read(b []byte) (int, error) {
	if r.used > maxRecordSize {
		return 0, errLongRow
	}
	n, err := r.r.Read(b[:min(len(b), 64<<10)])
	r.used += n
	return n, err
}
