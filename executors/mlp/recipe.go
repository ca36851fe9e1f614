package mlp

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// A recipe turns a raw row of a table into a row of inputs, as "hypha data
// prepare" did for the rows that the model was trained on.
type recipe struct {
	Columns []recipeColumn
	Unused  []string
	Missing []string
	Scaling *struct{ Mean, Scale []float64 }

	known map[string]bool // the keys of all columns, used or not
}

type recipeColumn struct {
	Name, Type string
	Fill       *float64
	Categories []string
	Formats    []string
	Year       int
	Hour       bool

	key    string
	places map[string]int // of each category, by its key
}

// parseRecipe refuses one that does not give rows of this width.
func parseRecipe(text []byte, width int) (*recipe, error) {
	r := &recipe{known: map[string]bool{}}
	if err := json.Unmarshal(text, r); err != nil {
		return nil, err
	}
	features := 0
	for i := range r.Columns {
		c := &r.Columns[i]
		if c.key = fold(c.Name); r.known[c.key] {
			return nil, fmt.Errorf("two columns are called %.60q", c.Name)
		}
		r.known[c.key], c.places = true, map[string]int{}
		for place, name := range c.Categories {
			c.places[categoryKey(name)] = place
		}
		switch c.Type {
		case "number", "yes/no":
			features++
		case "category":
			features += len(c.Categories)
		case "date":
			features += len(c.appendDate(nil, 0))
		default:
			return nil, fmt.Errorf("the column %.60q has the unknown type %.60q", c.Name, c.Type)
		}
	}
	for _, name := range r.Unused {
		r.known[fold(name)] = true
	}
	if s := r.Scaling; features != width || s != nil && (len(s.Mean) != width || len(s.Scale) != width) {
		return nil, fmt.Errorf("it does not give the %d inputs that the model takes", width)
	}
	return r, nil
}

func fold(name string) string {
	return cases.Fold().String(strings.Join(strings.Fields(norm.NFKC.String(name)), " "))
}

var plainNumber = regexp.MustCompile(`^-?(\d{1,15}|\d{0,14}\.\d+)$`)

// categoryKey gives one form to the spellings of a category: Male and MALE, 1 and 1.0.
func categoryKey(text string) string {
	if text = fold(text); len(text) < 16 && plainNumber.MatchString(text) {
		v, _ := strconv.ParseFloat(text, 64) // the pattern allows nothing else
		return strconv.FormatFloat(v, 'f', -1, 64)
	}
	return text
}

// flatten gives each value as text, under a key such as "size.width" or "pixels[3]".
func flatten(cells map[string]string, key string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for name, inner := range value {
			flatten(cells, strings.TrimPrefix(key+"."+fold(name), "."), inner)
		}
	case []any:
		for i, inner := range value {
			flatten(cells, key+"["+strconv.Itoa(i)+"]", inner)
		}
	case float64:
		cells[key] = strconv.FormatFloat(value, 'f', -1, 64)
	case nil:
		cells[key] = ""
	default:
		cells[key] = fmt.Sprint(value)
	}
}

// checkNames lets a column be absent, as a gap, unless it may be there under a
// misspelt name.
func (r *recipe) checkNames(cells map[string]string) error {
	given := 0
	for _, c := range r.Columns {
		if _, ok := cells[c.key]; ok {
			given++
		}
	}
	if given == len(r.Columns) {
		return nil
	}
	for _, key := range slices.Sorted(maps.Keys(cells)) {
		if !r.known[key] && cells[key] != "" {
			return fmt.Errorf("the model has no column %.60q; its columns are %.500s", key, strings.Join(r.names(), ", "))
		}
	}
	if given == 0 {
		return fmt.Errorf("it has none of the model's columns, which are %.500s", strings.Join(r.names(), ", "))
	}
	return nil
}

func (r *recipe) appendRow(dst []float32, row map[string]any) ([]float32, error) {
	cells := map[string]string{}
	flatten(cells, "", row)
	err := r.checkNames(cells)
	if err != nil {
		return nil, err
	}
	var values []float64
	for _, c := range r.Columns {
		text := strings.TrimSpace(cells[c.key])
		if r.isGap(text) {
			text = ""
		}
		if values, err = c.appendValues(values, text); err != nil {
			return nil, fmt.Errorf("column %q: %w", c.Name, err)
		}
	}
	for i, v := range values {
		if s := r.Scaling; s != nil {
			v = (v - s.Mean[i]) / s.Scale[i]
		}
		dst = append(dst, float32(v))
	}
	return dst, nil
}

func (r *recipe) names() (names []string) {
	for _, c := range r.Columns {
		names = append(names, c.Name)
	}
	return names
}

func (r *recipe) isGap(text string) bool {
	key := categoryKey(text)
	return slices.Contains([]string{"", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none"}, key) ||
		slices.ContainsFunc(r.Missing, func(missing string) bool { return categoryKey(missing) == key })
}

var truthOf = map[string]float64{"yes": 1, "y": 1, "t": 1, "true": 1, "1": 1, "no": 0, "n": 0, "f": 0, "false": 0, "0": 0}

// appendValues takes "" as a gap.
func (c recipeColumn) appendValues(dst []float64, text string) ([]float64, error) {
	key := categoryKey(text)
	truth, isTruth := truthOf[key]
	switch {
	case c.Type == "category":
		place, ok := c.places[key]
		if !ok && (key == "true" || key == "false") { // which a table reads as numbers
			place, ok = c.places[strconv.Itoa(int(truth))]
		}
		if dst = append(dst, make([]float64, len(c.Categories))...); ok {
			dst[len(dst)-len(c.Categories)+place] = 1
		}
		return dst, nil
	case text == "" && c.Fill == nil:
		return nil, errors.New("its value is missing, and the training rows had no gaps to learn a filling from; send a number")
	case text == "" && c.Type == "date":
		return c.appendDate(dst, int64(*c.Fill)), nil
	case text == "":
		return append(dst, *c.Fill), nil
	case c.Type == "date":
		seconds, err := parseDate(text, c.Formats)
		return c.appendDate(dst, seconds), err
	case isTruth && (c.Type == "yes/no" || key == "true" || key == "false"):
		return append(dst, truth), nil
	case c.Type == "yes/no":
		return nil, fmt.Errorf("%.60q is neither yes nor no", text)
	}
	v, err := parseAmount(text)
	return append(dst, v), err
}

// amount allows commas between thousands only before a point, since 1,234
// alone is a fraction in much of the world.
var amount = regexp.MustCompile(`^([+-]?)\p{Sc}? ?([+-]?(?:\d{1,3}(?:,\d{3})+\.\d+|[\d.]+(?:[eE][+-]?\d+)?)) ?(?:\p{Sc}|(%))?$`)

// parseAmount reads a number with the currency or percent sign that a table may give it.
func parseAmount(text string) (float64, error) {
	if m := amount.FindStringSubmatch(text); m != nil {
		v, err := strconv.ParseFloat(m[1]+strings.ReplaceAll(m[2], ",", ""), 64)
		if m[3] != "" {
			v /= 100
		}
		if err == nil {
			return v, nil
		}
	}
	return 0, fmt.Errorf("%.60q is not a number; send one such as 1234.5", text)
}
