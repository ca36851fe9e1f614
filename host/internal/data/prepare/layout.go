package prepare

import (
	"bytes"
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
	literal      bool   // quotes are part of the text
	likelyLabel  string // without a header: the last column, if it alone has words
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
		tried := layout{separator: c, literal: c == '\t' && isUnquoted(sample)}
		rs := sampleRecords(sample, tried)
		if isDeclared && len(rs) > 0 && rs[0].line == 1 {
			rs = rs[1:]
		}
		if score := tableScore(rs, c); score > best {
			best, records, l = score, rs, tried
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
	if hasHeader && hasRowNames(records[start:], l.separator, sample) {
		l.names = append([]string{""}, l.names...)
	}
	if !hasHeader {
		l.names = make([]string, max(usualWidth(records), len(l.names)))
		for i := range l.names {
			l.names[i] = strconv.Itoa(i + 1)
		}
		last := len(l.names) - 1
		if !slices.ContainsFunc(records[start:], func(r record) bool { return r.numbers != last || len(r.cells) != last+1 || isNumber(r.cells[last]) }) {
			l.likelyLabel = l.names[last]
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

// isUnquoted recognises tab-separated text that was written with no regard for
// quotes: every line has as many tabs, and some quote does not close on its line.
func isUnquoted(sample []byte) (unclosed bool) {
	tabs := -1
	for line := range bytes.Lines(sample) {
		n := bytes.Count(line, []byte{'\t'})
		if len(bytes.TrimSpace(line)) == 0 {
			continue
		} else if n == 0 || tabs >= 0 && n != tabs {
			return false
		}
		if tabs = n; !unclosed && bytes.Count(line, []byte{'"'})%2 == 1 {
			unclosed = line[0] == '"' || bytes.Contains(line, []byte("\t\""))
		}
	}
	return unclosed
}

// hasRowNames recognises a table as R writes it: each row starts with a name of
// its own, for which the header has no cell. With commas, a decimal comma looks
// the same, so there the names must be quoted or count the rows.
func hasRowNames(records []record, separator rune, sample []byte) bool {
	width, rows := len(records[0].cells)+1, records[1:]
	names, counts := map[string]bool{}, len(rows) >= 3
	for i, r := range rows {
		if names[r.cells[0]] || len(r.cells) > width {
			return false
		}
		names[r.cells[0]], counts = true, counts && r.cells[0] == strconv.Itoa(i+1)
	}
	return usualWidth(rows) == width && records[0].cells[0] != "" && (separator != ',' || counts || sample[0] == '"')
}

// looksTabular tells a table from prose, in a file whose name does not. One that
// is named as data may be all words.
func looksTabular(sample []byte, namedData bool) bool {
	for _, separator := range []rune{'\t', ';', ',', '|', ' '} {
		records := sampleRecords(sample, layout{separator: separator})
		width, even, numbers := usualWidth(records), 0, 0
		for _, r := range records {
			if len(r.cells) == width {
				even, numbers = even+1, numbers+r.numbers
			}
		}
		if width > 1 && even >= 2 && 10*even >= 9*len(records) && (2*numbers >= (even-1)*width && (numbers > even || namedData) || namedData && separator != ' ') {
			return true
		}
	}
	return false
}

func sampleRecords(sample []byte, l layout) []record {
	var records []record
	r := newCellReader(bytes.NewReader(sample), l)
	for total := 0; len(records) < 100 && total < maxColumns; {
		cells, err := r.read()
		failed := r.start
		if errors.As(err, new(quoteError)) && usualWidth(records) < 2 {
			total += maxColumns / 8 // a title may have a stray quote, but a table does not
			r = newCellReader(bytes.NewReader(sample), l)
			for r.line < failed {
				if _, err := r.readLine(maxRecordSize); err != nil {
					return records
				}
			}
			continue
		} else if err != nil {
			break
		}
		if cells = trimEmpty(cells); cells == nil {
			continue
		}
		rec := record{cells: slices.Clone(cells[:min(len(cells), maxColumns+1)])}
		rec.line = r.start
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
		isProse := separator == ' ' && 2*r.numbers < width && !isImageName(r.cells[0])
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
	if isHeader(records[start], records[start+1:]) {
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

// isHeader reports whether r has names where the rows below have numbers, has
// only words that do not recur below, or names its columns by numbers.
func isHeader(r record, below []record) bool {
	truths, recurring, namesLabel := 0, 0, false
	next := r
	if len(below) > 0 {
		next = below[0]
	}
	if slices.ContainsFunc(r.cells, isImageName) && slices.ContainsFunc(next.cells, isImageName) { // a list of images, which are all different
		return false
	}
	for i, cell := range r.cells {
		v, isWord := parseWord(strings.TrimSpace(cell))
		recurs := slices.ContainsFunc(below, func(b record) bool { return i < len(b.cells) && b.cells[i] == cell && !slices.Equal(b.cells, r.cells) })
		if amount, _ := cutUnit(cell); !isWord && !isNumber(amount) && !recurs && i < len(next.cells) && isNumber(next.cells[i]) {
			return true
		}
		if recurs && cell != "" {
			recurring++
		}
		namesLabel = namesLabel || !recurs && slices.Contains(labelNames, fold(cell))
		if isWord && !math.IsNaN(v) {
			truths++
		}
	}
	return r.numbers+truths == 0 && 2*recurring <= len(r.cells) || namesLabel || countsColumns(r.cells) || recurring == 0 && isScale(r, below)
}

// isScale recognises a header such as the wavelengths 400, 410, 420: whole and
// rising, over rows that all have fractions.
func isScale(r record, below []record) bool {
	hasFraction := func(r record) bool {
		return slices.ContainsFunc(r.cells, func(cell string) bool { return isNumber(cell) && strings.ContainsAny(cell, ".,") })
	}
	var values []float64
	for _, cell := range r.cells {
		if v, ok := parsePlain(cell, 0); ok {
			values = append(values, v)
		}
	}
	for i := 2; i < len(values); i++ {
		if values[i]-values[i-1] != values[1]-values[0] {
			return false
		}
	}
	return len(values) >= 3 && values[1] > values[0] && !hasFraction(r) && len(below) >= 2 && !slices.ContainsFunc(below, func(b record) bool { return !hasFraction(b) })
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
