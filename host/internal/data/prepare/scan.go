package prepare

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// hiddenLabel is what Hugging Face puts for a label that is kept secret.
const hiddenLabel = "-1"

// maxLateColumns bounds those that the first record lacks. Objects that are
// keyed by ids or words would otherwise widen every row without end.
const maxLateColumns = 4096

// A scannedRow is a row of a table as text, with a null as "". It lasts only
// as long as the visit.
type scannedRow struct {
	number             int
	names, keys, cells []string
}

// errEnough ends a scan early, and is no failure.
var errEnough = errors.New("enough rows have been seen")

// scan shows each row of a table to visit, and stores nothing.
func (p *preparation) scan(f file, visit func(scannedRow) error) error {
	defer func(read int64) { p.sourceRead = read }(p.sourceRead)
	if err := (&table{preparation: p, visit: visit}).readFile(f); !errors.Is(err, errEnough) {
		return f.wrap(err)
	}
	return nil
}

// hasLabel reports whether any row's label in the column passes the test.
func (p *preparation) hasLabel(f file, column string, passes func(string) bool) (found bool, err error) {
	err = p.scan(f, func(r scannedRow) error {
		i := slices.Index(r.keys, column)
		if found = i >= 0 && passes(strings.TrimSpace(r.cells[i])); found {
			return errEnough
		}
		return nil
	})
	return found, err
}

// dropUnlabelled leaves out test and validation files whose labels a contest
// keeps secret: the column is absent, or holds only gaps or -1.
func (p *preparation) dropUnlabelled(files []file) (kept []file, err error) {
	isTraining := func(f file) bool { return f.split == train || f.split == unmarked }
	first := slices.IndexFunc(files, func(f file) bool { return f.split == train })
	if first < 0 {
		first = slices.IndexFunc(files, isTraining)
	}
	if first < 0 || p.NoLabel || p.Text != "" || !slices.ContainsFunc(files, func(f file) bool { return !isTraining(f) }) {
		return files, nil
	}
	var column string
	err = p.scan(files[first], func(r scannedRow) error {
		_, i := usualLabel(r.keys)
		if p.Label != "" {
			i = findColumn(r.keys, p.Label)
		}
		if i >= 0 {
			column = r.keys[i]
		}
		return errEnough
	})
	if err != nil || column == "" {
		return files, err
	}
	isHidden := func(label string) bool { return categoryKey(label) == hiddenLabel }
	for _, f := range files {
		labelled := isTraining(f)
		if !labelled {
			labelled, err = p.hasLabel(f, column, func(label string) bool { return label != "" && label != "?" && !isHidden(label) })
		}
		if !labelled && err == nil { // -1 is a class like any other if training rows have it
			if labelled, err = p.hasLabel(f, column, isHidden); labelled {
				labelled, err = p.hasLabel(files[first], column, isHidden)
			}
		}
		if err != nil {
			return nil, err
		} else if labelled {
			kept = append(kept, f)
		} else {
			p.notef("left out %s, which has no labels: the column %q is absent, empty or all -1", f.where, column)
		}
	}
	return kept, nil
}

// allColumns lists the columns of all records, for a source whose first record
// lacks some. A null that is an object or a list elsewhere gives way to its parts.
func (p *preparation) allColumns(files []file) (names []string, err error) {
	var keys []string
	filled := map[string]bool{}
	limit := 0
	err = eachFile(files, func(f file) error {
		return p.scan(f, func(r scannedRow) error {
			if limit == 0 {
				limit = len(r.keys) + maxLateColumns
			}
			for i, key := range r.keys {
				was, known := filled[key]
				if filled[key] = was || r.cells[i] != ""; known {
					continue
				}
				// A part goes after its siblings, wherever those were first seen.
				parent, at := key[:max(strings.LastIndexAny(key, ".["), 0)], len(keys)
				for at > 0 && parent != "" && !within(keys[at-1], parent) {
					at--
				}
				if at == 0 {
					at = len(keys)
				}
				keys, names = slices.Insert(keys, at, key), slices.Insert(names, at, r.names[i])
				if len(keys) > limit {
					return fmt.Errorf("row %d: the records have over %d columns that the first lacks, such as %.60q; give all records the same keys", r.number, maxLateColumns, r.names[i])
				}
			}
			return nil
		})
	})
	for i := len(keys) - 2; i >= 0; i-- {
		if !filled[keys[i]] && within(keys[i+1], keys[i]) {
			names = slices.Delete(names, i, i+1)
		}
	}
	return names, err
}
