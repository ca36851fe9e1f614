package prepare

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// A role is what a column is for: one of these, or its place among the features.
type role int

const (
	roleIgnored role = -1 - iota
	roleLabel
	roleText
	roleEmpty   // it has no name, so it must have no values
	roleLate    // the first record lacks it, so it must be null
	roleScanned // it is only looked at
)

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

var labelNames = []string{"label", "labels", "target", "class"}

// usualLabel finds a column with a name that labels go by, or returns -1.
func usualLabel(keys []string) (string, int) {
	for _, usual := range labelNames {
		if i := slices.IndexFunc(keys, func(k string) bool { return k == usual || k == usual+"[0]" }); i >= 0 {
			return usual, i
		}
	}
	return "", -1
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
	usual, i := usualLabel(keys)
	if i < 0 {
		usual, i = "text", slices.IndexFunc(keys, func(k string) bool { return k == "text" || k == "text[0]" })
	}
	if i < 0 && t.likelyLabel != "" {
		usual, i = t.likelyLabel, slices.Index(keys, t.likelyLabel)
	}
	if i >= 0 {
		t.notef("took the column %q as what to predict; --label or --text names another", usual)
		return t.setTarget(keys, i, usual, usual == "text")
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

// A selection is the columns that a flag names. A name stands for its nested
// columns only if no column has that very name.
type selection struct{ exact, nested []string }

func selectColumns(flag string, wanted, names, keys []string) (s selection, err error) {
	for _, name := range wanted {
		switch i, key := findColumn(keys, name), fold(name); {
		case i < 0:
			return s, fmt.Errorf("it has no column %q for %s; its columns are %s", name, flag, listColumns(names))
		case keys[i] != key && within(keys[i], key):
			s.nested = append(s.nested, key)
		default:
			s.exact = append(s.exact, keys[i])
		}
	}
	return s, nil
}

func (s selection) has(key string) bool {
	return slices.ContainsFunc(s.exact, func(name string) bool { return key == name || strings.HasPrefix(key, name+"[") }) ||
		slices.ContainsFunc(s.nested, func(name string) bool { return within(key, name) })
}

// plan decides, from the first columns, which are the features.
func (t *table) plan(names []string) (err error) {
	keys := columnKeys(names)
	if err := t.chooseTarget(names, keys); err != nil {
		return err
	}
	if t.ignored, err = selectColumns("--ignore", t.Ignore, names, keys); err != nil {
		return err
	}
	forced, err := selectColumns("--categories", t.Categories, names, keys)
	if err != nil {
		return err
	}
	t.places = map[string]int{}
	if t.running {
		return nil
	}
	for i, key := range keys {
		name := norm.NFC.String(strings.TrimSpace(names[i]))
		if _, special := t.specialRole(i, key); !special {
			t.places[key] = len(t.columns)
			t.columns = append(t.columns, &column{name: name, forced: forced.has(key)})
			continue
		}
		if t.unused = append(t.unused, name); isRowIndex(i, key) {
			t.notef("left out column %d, %q, as an index of the rows", i+1, names[i])
		}
	}
	if len(t.columns) == 0 {
		return errors.New("it has no column left to learn from")
	}
	t.nameClasses(t.target)
	return t.declareColumns()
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
	case t.running, isRowIndex(i, key), t.ignored.has(key):
		return roleIgnored, true
	}
	return roleEmpty, key == ""
}
