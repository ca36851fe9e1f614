package prepare

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// A layout is how a CSV file is arranged.
type layout struct {
	separator    rune
	title        string // the first of the text above the table, if there is any
	line, offset int    // where the table starts
	hasHeader    bool
	names        []string
}

// A record is a row of the sample that is not blank.
type record struct {
	cells   []string // without empty ones at the end
	line    int
	numbers int // how many of the cells are numbers
}

// sniffLayout works out the layout from the start of a file. The separator
// and the name of a column are what the user said, if anything.
func sniffLayout(sample []byte, separator rune, column string) (layout, error) {
	if len(bytes.TrimSpace(sample)) == 0 {
		return layout{}, errors.New("it is empty")
	}
	candidates := []rune{'\t', ';', ',', '|', ' '}
	// Excel reads and writes a first line such as "sep=;".
	first, _, _ := bytes.Cut(sample, []byte{'\n'})
	declared, isDeclared := strings.CutPrefix(strings.Trim(string(first), `"`), "sep=")
	if separator != 0 {
		candidates = []rune{separator}
	} else if c, size := utf8.DecodeRuneInString(declared); isDeclared && size > 0 {
		candidates = []rune{c}
	}

	var l layout
	var records []record
	best := -1.0
	for _, c := range candidates {
		rs := sampleRecords(sample, c)
		if isDeclared && len(rs) > 0 && rs[0].line == 1 {
			rs = rs[1:]
		}
		if score := tableScore(rs, c); score > best {
			best, records, l.separator = score, rs, c
		}
	}
	if len(records) == 0 {
		return l, fmt.Errorf("it has no rows that can be read with the separator %q", l.separator)
	}

	start, hasHeader := findTable(records, column)
	l.line, l.hasHeader, l.names = records[start].line, hasHeader, records[start].cells
	// NumPy's savetxt writes "# " before the header, which spaces make a cell.
	if hasHeader && l.separator == ' ' && l.names[0] == "#" && len(l.names) > len(records[len(records)-1].cells) {
		l.names = l.names[1:]
	}
	if !hasHeader {
		l.names = make([]string, max(usualWidth(records), len(l.names)))
		for i := range l.names {
			l.names[i] = strconv.Itoa(i + 1)
		}
	}
	for n := 1; n < l.line; n++ {
		line, _, _ := bytes.Cut(sample[l.offset:], []byte{'\n'})
		l.offset += len(line) + 1
		if l.title == "" && (n > 1 || !isDeclared) {
			l.title = strings.Trim(string(line), " \t"+string(l.separator))
		}
	}
	return l, nil
}

func sampleRecords(sample []byte, separator rune) []record {
	var records []record
	r := newCSVReader(bytes.NewReader(sample), separator)
	for total := 0; len(records) < 100 && total < maxColumns; {
		cells, err := r.Read()
		if syntax := (*csv.ParseError)(nil); errors.As(err, &syntax) {
			total += 100 // a title may have stray quotes, but a table does not
			continue
		} else if err != nil {
			break
		}
		if cells = trimEmpty(cells); cells == nil {
			continue
		}
		rec := record{cells: slices.Clone(cells[:min(len(cells), maxColumns+1)])}
		rec.line, _ = r.FieldPos(0)
		for _, cell := range rec.cells {
			if isNumber(cell) {
				rec.numbers++
			}
		}
		records, total = append(records, rec), total+len(cells)
	}
	return records
}

// usualWidth returns the commonest number of cells, or the larger of two.
func usualWidth(records []record) (width int) {
	votes := map[int]int{}
	for _, r := range records {
		n := len(r.cells)
		if votes[n]++; votes[n] > votes[width] || votes[n] == votes[width] && n > width {
			width = n
		}
	}
	return width
}

// tableScore is highest for the separator that gives even rows of numbers.
func tableScore(records []record, separator rune) (score float64) {
	width := usualWidth(records)
	for _, r := range records {
		isProse := separator == ' ' && 2*r.numbers < width
		if width > 1 && len(r.cells) == width && !isProse {
			score += 1 + float64(r.numbers)/float64(width)
		}
	}
	return score
}

// findTable returns the table's first record, and whether that is a header.
// A record of data is never taken for a title: a bad row must be reported.
func findTable(records []record, column string) (start int, hasHeader bool) {
	width := usualWidth(records)
	key := fold(column)
	namesColumn := func(r record) bool {
		return key != "" && !isNumber(key) && slices.ContainsFunc(r.cells, func(cell string) bool { return fold(cell) == key })
	}
	start = slices.IndexFunc(records, func(r record) bool { return len(r.cells) >= width })
	for i, r := range records {
		if namesColumn(r) && len(r.cells) >= width && (r.numbers == 0 || i == start) {
			return i, true
		}
		if len(r.cells) > 2 && r.numbers >= max(width/2, 2) {
			break
		}
	}
	if isHeader(records[start], records[min(start+1, len(records)-1)]) {
		return start, true
	}
	// Above a table without a full header there may be short rows, or a short header.
	for start > 0 && records[start-1].numbers > 0 {
		start--
	}
	if start > 0 && len(records[start-1].cells) > max(width/2, 1) {
		return start - 1, true
	}
	return start, false
}

// isHeader reports whether r has names where next has numbers, or is the
// 0, 1, 2 ... that pandas gives to columns without names.
func isHeader(r, next record) bool {
	truths := 0
	for i, cell := range r.cells {
		v, isWord := parseWord(strings.TrimSpace(cell))
		if !isWord && !isNumber(cell) && i < len(next.cells) && isNumber(next.cells[i]) {
			return true
		}
		if isWord && !math.IsNaN(v) {
			truths++
		}
	}
	return r.numbers+truths == 0 || countsColumns(r.cells)
}

// countsColumns allows for an index before the numbers, and for a named
// column, such as the label, after them.
func countsColumns(cells []string) bool {
	least := 3 // fewer could well be data
	if cells[0] == "" {
		cells, least = cells[1:], 2
	}
	n := 0
	for n < len(cells) && cells[n] == strconv.Itoa(n) {
		n++
	}
	return n >= least && !slices.ContainsFunc(cells[n:], isNumber)
}
