// Package tomlfile reads the TOML files that people write. It takes them as
// editors save them, and an error gives the place, the cause and the likely fix.
package tomlfile

import (
	"bytes"
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/agext/levenshtein"
	"github.com/pelletier/go-toml/v2"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
)

// MaxSize is the most that a file may hold.
const MaxSize = 1 << 20

// Read decodes the file at path into the struct that into points to, and also
// returns the keys that the file sets. A key that the struct lacks is an error.
func Read(path string, into any) (map[string]any, error) {
	text, err := textfile.Read(path, MaxSize)
	if err != nil {
		return nil, err
	}
	return Decode(path, text, into)
}

// Decode is Read for text that is already in memory.
func Decode(name string, text []byte, into any) (map[string]any, error) {
	var keys map[string]any
	if err := toml.Unmarshal(text, &keys); err != nil {
		return nil, syntaxError(name, text, err)
	}
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(into)
	root := reflect.TypeOf(into)
	if err == nil {
		if err = foldCase(keys, root); err == nil {
			return keys, nil
		}
	}
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := &unknown.Errors[0]
		return nil, fmt.Errorf("%s: unknown key %q%s", place(name, first), strings.Join(first.Key(), "."), suggest(root, first.Key()))
	}
	bad, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return nil, cmp.Or(findBare(name, text, root), fmt.Errorf("%s: %w", name, err))
	}
	cause := strings.TrimPrefix(bad.Error(), "toml: ")
	if t := typeAt(root, bad.Key()); t != nil && len(bad.Key()) > 0 && strings.HasPrefix(cause, "cannot") {
		cause = strings.Join(bad.Key(), ".") + " must be " + describe(t)
	} else if len(bad.Key()) > 0 {
		cause = strings.Join(bad.Key(), ".") + ": " + cause
	}
	return nil, fmt.Errorf("%s: %s", place(name, bad), cause)
}

// foldCase spells each key as the struct does, since the decoder takes it in any
// case. Names that the user chooses, such as a plugin's, stay as they are.
func foldCase(keys map[string]any, t reflect.Type) error {
	known := fields(t)
	for _, written := range slices.Sorted(maps.Keys(keys)) {
		name, value := written, keys[written]
		if lower := strings.ToLower(written); lower != written && known[lower] != nil {
			if keys[lower] != nil {
				return fmt.Errorf("%q and %q are the same key; remove one", written, lower)
			}
			delete(keys, written)
			name, keys[lower] = lower, value
		}
		if table, ok := value.(map[string]any); ok && typeAt(t, []string{name}) != nil {
			if err := foldCase(table, typeAt(t, []string{name})); err != nil {
				return err
			}
		}
	}
	return nil
}

func place(name string, err *toml.DecodeError) string {
	line, column := err.Position()
	return fmt.Sprintf("%s:%d:%d", name, line, column)
}

func syntaxError(name string, text []byte, err error) error {
	bad, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %s", name, strings.TrimPrefix(err.Error(), "toml: "))
	}
	hint := ""
	if n, _ := bad.Position(); n >= 1 && n <= bytes.Count(text, []byte("\n"))+1 {
		switch line := strings.Split(string(text), "\n")[n-1]; {
		case strings.ContainsAny(line, "“”„‘’"):
			hint = `; use straight quotes (")`
		case strings.Contains(line, "\u00a0"):
			hint = "; the line holds a non-breaking space"
		case strings.Contains(line, `\`):
			hint = "; put text with backslashes in single quotes"
		case strings.Contains(line, "=") && !strings.ContainsAny(line, `"'`):
			hint = "; text needs quotes, and numbers a decimal point, not a comma"
		}
	}
	return fmt.Errorf("%s: %s%s", place(name, bad), strings.TrimPrefix(bad.Error(), "toml: "), hint)
}

// Keys returns the dotted name of every key of a struct, tables included.
func Keys(of any) []string { return keysOf(reflect.TypeOf(of), "") }

func keysOf(t reflect.Type, prefix string) (keys []string) {
	for name, field := range fields(t) {
		keys = append(append(keys, prefix+name), keysOf(field, prefix+name+".")...)
	}
	slices.Sort(keys)
	return keys
}

func fields(t reflect.Type) map[string]reflect.Type {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return nil
	}
	named := map[string]reflect.Type{}
	for f := range t.Fields() {
		if name := f.Tag.Get("toml"); name != "" && name != "-" {
			named[name] = f.Type
		}
	}
	return named
}

func typeAt(t reflect.Type, key []string) reflect.Type {
	for _, name := range key {
		if t.Kind() == reflect.Map {
			t = t.Elem()
		} else if t = fields(t)[strings.ToLower(name)]; t == nil {
			return nil
		}
	}
	return t
}

// suggest names the nearest key of the same table, or the same key in another.
func suggest(root reflect.Type, key []string) string {
	for len(key) > 1 && typeAt(root, key[:len(key)-1]) == nil {
		key = key[:len(key)-1]
	}
	table, name := key[:len(key)-1], key[len(key)-1]
	for _, known := range keysOf(root, "") {
		if known == name {
			return "; it belongs at the top of the file, before any [table]"
		} else if other, ok := strings.CutSuffix(known, "."+name); ok {
			return fmt.Sprintf("; it belongs under [%s]", other)
		}
	}
	best, distance := "", 0
	for _, known := range keysOf(typeAt(root, table), "") {
		if d := levenshtein.Distance(strings.ToLower(name), known, nil); best == "" || d < distance {
			best, distance = known, d
		}
	}
	return fmt.Sprintf("; the nearest known key is %q", strings.Join(append(slices.Clone(table), best), "."))
}

func describe(t reflect.Type) string {
	if t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	if reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]()) {
		return "text in quotes, with a unit"
	}
	switch t.Kind() {
	case reflect.String:
		return "text in quotes"
	case reflect.Bool:
		return "true or false"
	case reflect.Float64:
		return "a number, without quotes"
	case reflect.Slice:
		return `a list, such as ["a", "b"]`
	case reflect.Struct, reflect.Map:
		return "a table"
	}
	return "a whole number, without quotes"
}
