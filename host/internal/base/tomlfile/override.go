package tomlfile

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// Override returns text with each KEY=VALUE of changes put in, for a struct
// like the one that into points to. A value is TOML, but text needs no quotes.
func Override(name string, text []byte, into any, changes []string) ([]byte, error) {
	keys, err := Decode(name, text, into)
	if err != nil || len(changes) == 0 {
		return text, err
	}
	if keys == nil {
		keys = map[string]any{}
	}
	for _, change := range changes {
		if err := override(keys, reflect.TypeOf(into), change); err != nil {
			return nil, &OverrideError{change, err}
		}
	}
	return toml.Marshal(keys)
}

// An OverrideError is the fault of one change, and not of the file.
type OverrideError struct {
	Change string
	Cause  error
}

func (e *OverrideError) Error() string { return fmt.Sprintf("%.200q: %v", e.Change, e.Cause) }

func override(keys map[string]any, root reflect.Type, change string) error {
	written, text, ok := strings.Cut(change, "=")
	var alone map[string]any
	if !ok || strings.Contains(written, "\n") || toml.Unmarshal([]byte(written+"=0"), &alone) != nil || len(alone) != 1 {
		return errors.New("write KEY=VALUE, such as data.epochs=3")
	}
	if err := foldCase(alone, root); err != nil {
		return err
	}
	// Both are followed down to the tables that hold the key.
	var path []string
	table, last := alone, ""
	for {
		for last = range table {
			path = append(path, last)
		}
		inner, deeper := table[last].(map[string]any)
		if !deeper {
			break
		}
		if keys[last] == nil {
			keys[last] = map[string]any{}
		}
		if keys, ok = keys[last].(map[string]any); !ok {
			return fmt.Errorf("%s is not a table", strings.Join(path, "."))
		}
		table = inner
	}
	want := typeAt(root, path)
	if want == nil || want.Kind() == reflect.Interface {
		want = reflect.TypeOf(keys[last]) // a table that the struct does not describe
	}
	value, err := parseValue(strings.TrimSpace(text), want != nil && want.Kind() == reflect.String)
	if err != nil {
		return err
	}
	table[last] = value
	line, err := toml.Marshal(alone)
	if err != nil {
		return err
	}
	if _, err := Decode("", line, reflect.New(root.Elem()).Interface()); err != nil {
		return errors.New(position.ReplaceAllString(err.Error(), ""))
	}
	// An inline table adds to the one in the file, as dotted keys would.
	if old, ok := keys[last].(map[string]any); ok {
		if more, ok := value.(map[string]any); ok {
			maps.Copy(old, more)
			return nil
		}
	}
	keys[last] = value
	return nil
}

var (
	position = regexp.MustCompile(`^(:\d+:\d+)?: `)
	// bareFraction is what seq and bc print, and TOML lacks.
	bareFraction = regexp.MustCompile(`^[+-]?(\.\d+|\d+\.)([eE][+-]?\d+)?$`)
)

func parseValue(text string, wantsText bool) (any, error) {
	var parsed map[string]any
	valid := toml.Unmarshal([]byte("v="+text), &parsed) == nil && len(parsed) == 1
	_, quoted := parsed["v"].(string)
	switch {
	case valid && quoted:
		return parsed["v"], nil
	case wantsText:
		return text, nil
	case valid:
		return parsed["v"], nil
	case strings.HasPrefix(text, "[") || strings.HasPrefix(text, "{"):
		return nil, errors.New(`text in a list or table needs quotes, which the shell must not remove, as in 'files=["a.py"]'`)
	case bareFraction.MatchString(text):
		return strconv.ParseFloat(text, 64)
	case strings.EqualFold(text, "true") || strings.EqualFold(text, "false"):
		return strings.EqualFold(text, "true"), nil
	}
	return text, nil
}
