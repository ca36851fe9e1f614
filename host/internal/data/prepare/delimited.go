package prepare

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
)

// A cellReader splits text into rows of cells, as pandas and spreadsheets do:
// a quote means something only at the start of a cell. encoding/csv either
// refuses 5" or, told to be lenient, lets a stray quote swallow whole rows.
type cellReader struct {
	src       *bufio.Reader
	separator string
	literal   bool // quotes mean nothing at all

	line, start int  // the last line read, and the first of the last row
	unended     bool // the last line had no line feed
	cells       []string
}

// A quoteError is a quoted cell that does not end as one should.
type quoteError struct{ character int }

func (e quoteError) Error() string {
	return fmt.Sprintf(`character %d: this quote is not closed at the end of a cell; if the file is not cut short, put a cell that starts with " in quotes, and double its own`, e.character)
}

func newCellReader(r io.Reader, l layout) *cellReader {
	return &cellReader{src: bufio.NewReaderSize(r, 64<<10), separator: string(l.separator), literal: l.literal}
}

// readLine returns a line of at most limit bytes, without its line feed.
func (r *cellReader) readLine(limit int) (string, error) {
	var long []byte
	for {
		part, err := r.src.ReadSlice('\n')
		if len(long)+len(part) > limit {
			return "", errLongRow
		}
		if errors.Is(err, bufio.ErrBufferFull) {
			long = append(long, part...)
			continue
		}
		if long != nil {
			part = append(long, part...)
		}
		if r.unended = err != nil; r.unended && (len(part) == 0 || !errors.Is(err, io.EOF)) {
			return "", err
		}
		r.line++
		return strings.TrimSuffix(string(part), "\n"), nil
	}
}

// read returns the next row, which lasts until the next call.
func (r *cellReader) read() ([]string, error) {
	r.cells, r.start = r.cells[:0], r.line+1
	line, err := r.readLine(maxRecordSize)
	if err != nil {
		return nil, err
	}
	for rest, more := line, true; more; {
		if rest != "" && rest[0]-'!' > '~'-'!' && r.separator != "\t" { // or it would swallow empty cells
			rest = strings.TrimLeftFunc(rest, unicode.IsSpace)
		}
		var cell string
		if rest == "" || rest[0] != '"' || r.literal {
			cell, rest, more = strings.Cut(rest, r.separator)
		} else if cell, rest, more, err = r.readQuoted(rest[1:], len(line)-len(rest)+1); err != nil {
			return nil, err
		}
		r.cells = append(r.cells, cell)
	}
	return r.cells, nil
}

// readQuoted reads on from an opening quote, over more lines if it must.
func (r *cellReader) readQuoted(text string, character int) (cell, rest string, more bool, err error) {
	var whole strings.Builder
	for first := r.line; ; {
		part, after, closed := strings.Cut(text, `"`)
		switch {
		case !closed:
			whole.WriteString(part)
			whole.WriteByte('\n')
			if text, err = r.readLine(maxRecordSize - whole.Len()); errors.Is(err, io.EOF) {
				err = quoteError{max(character, 1)}
			}
			if err != nil {
				return "", "", false, err
			}
		case strings.HasPrefix(after, `"`):
			whole.WriteString(text[:len(part)+1])
			text = after[1:]
		default:
			tail, rest, more := strings.Cut(after, r.separator)
			if r.line > first && strings.TrimSpace(tail) != "" { // it has run into another row's quote
				return "", "", false, quoteError{max(character, 1)}
			}
			return whole.String() + part + tail, rest, more, nil
		}
	}
}
