package prepare

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
)

// readJSON reads objects one after another, or in one array. A list or an
// object within becomes columns with names such as "size.width" and "pixels[3]".
func (t *table) readJSON(f file) error {
	return t.streamText(f, func(r io.Reader) error {
		src := &ration{r: &nanReader{src: bufio.NewReader(r)}}
		obj := object{dec: json.NewDecoder(src)}
		obj.dec.UseNumber()
		inArray := false
		for row := 1; ; src.used = 0 {
			token, err := obj.dec.Token()
			switch {
			case errors.Is(err, io.EOF) && !inArray:
				return nil
			case err != nil:
				return fmt.Errorf("row %d: %w", row, jsonError(err))
			case token == json.Delim('[') && !inArray, token == json.Delim(']'):
				inArray = !inArray
				continue
			case token != json.Delim('{'):
				return fmt.Errorf(`row %d is not a JSON object such as {"x": 1.5, "label": "a"}, which pandas writes with to_json(orient="records")`, row)
			}
			if err := t.addObject(&obj, row); err != nil {
				return err
			}
			row++
		}
	})
}

func (t *table) addObject(obj *object, row int) error {
	obj.names, obj.values, obj.at = obj.names[:0], obj.values[:0], ""
	if err := obj.flatten("", json.Delim('{')); err != nil {
		return fmt.Errorf("row %d, column %.60q: %w", row, obj.at, jsonError(err))
	}
	if t.row = row; t.own < 0 || !slices.Equal(obj.names, t.names[:t.own]) {
		if err := t.setColumns(obj.names); err != nil {
			return fmt.Errorf("row %d: %w", row, err)
		}
	}
	for i, value := range obj.values {
		var err error
		switch v := value.(type) {
		case json.Number:
			number, _ := v.Float64() // too large a number comes back infinite, and is refused
			err = t.setNumber(i, number)
		case string:
			err = t.setText(i, v)
		case bool:
			err = t.setText(i, strconv.FormatBool(v))
		default:
			err = t.setNumber(i, math.NaN())
		}
		if err != nil {
			return t.cellError(i, err)
		}
	}
	return t.endRow()
}

func jsonError(err error) error {
	var syntax *json.SyntaxError
	switch {
	case endedEarly(err):
		return errCutShort
	case errors.As(err, &syntax):
		return fmt.Errorf("it is not valid JSON: %w", err)
	}
	return err
}

// An object is one row's values, in the order in which they are written.
type object struct {
	dec    *json.Decoder
	names  []string
	values []json.Token
	at     string // the name of the value being read
}

// flatten reads the rest of the value that starts with token.
func (o *object) flatten(name string, token json.Token) error {
	// Every level lengthens the name, so this bounds the nesting too.
	if len(name) > maxNameSize {
		return fmt.Errorf("its name, with those that it is nested in, is longer than %d bytes", maxNameSize)
	}
	if len(o.names) > maxColumns {
		return fmt.Errorf("the row has more than %d values", maxColumns)
	}
	open, nested := token.(json.Delim)
	if !nested {
		o.names, o.values = append(o.names, name), append(o.values, token)
		return nil
	}
	for i := 0; o.dec.More(); i++ {
		if open == '[' {
			o.at = name + "[" + strconv.Itoa(i) + "]"
		} else {
			token, err := o.dec.Token()
			if err != nil {
				return err
			}
			key, _ := token.(string)
			if o.at = cmp.Or(key, `""`); name != "" {
				o.at = name + "." + o.at
			}
		}
		first, err := o.dec.Token()
		if err != nil {
			return err
		}
		if err := o.flatten(o.at, first); err != nil {
			return err
		}
	}
	_, err := o.dec.Token()
	return err
}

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

// A nanReader turns the NaN and Infinity that Python writes, which are not
// JSON, into null and a number out of range.
type nanReader struct {
	src              *bufio.Reader
	inString, escape bool
	pending          string
}

var notJSON = map[byte][2]string{'N': {"NaN", "null"}, 'I': {"Infinity", "1e999"}}

func (r *nanReader) Read(b []byte) (int, error) {
	if r.pending != "" {
		n := copy(b, r.pending)
		r.pending = r.pending[n:]
		return n, nil
	}
	if _, err := r.src.Peek(1); err != nil {
		return 0, err
	}
	text, _ := r.src.Peek(min(r.src.Buffered(), len(b)))
	for i, c := range text {
		switch {
		case r.escape:
			r.escape = false
		case r.inString:
			r.escape, r.inString = c == '\\', c != '"'
		case c == '"':
			r.inString = true
		case (c == 'N' || c == 'I') && i > 0:
			return r.src.Read(b[:i])
		case c == 'N' || c == 'I':
			from, to := notJSON[c][0], notJSON[c][1]
			if next, _ := r.src.Peek(len(from)); string(next) != from {
				return r.src.Read(b[:1])
			}
			_, _ = r.src.Discard(len(from)) // Peek has buffered them
			r.pending = to
			return r.Read(b)
		}
	}
	return r.src.Read(b[:len(text)])
}
