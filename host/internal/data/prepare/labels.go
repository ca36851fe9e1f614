package prepare

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"github.com/hypha-host/hypha/sdk/safetensors"
)

const (
	maxClasses   = 1 << 16
	maxNameSize  = 256
	maxKeptLabel = 999 // whole numbers from 0 to this are their own class numbers
	labelSize    = 12
)

// A label is as the source gave it: a number, or a spelling of a name. Its
// class is not known until every label has been seen.
type label struct {
	number   float64
	spelling uint32 // from 1, of a name or with isForm of a number; otherwise 0
}

func (l label) put(b []byte) {
	binary.LittleEndian.PutUint64(b, math.Float64bits(l.number))
	binary.LittleEndian.PutUint32(b[8:], l.spelling)
}

func getLabel(b []byte) label {
	return label{math.Float64frombits(binary.LittleEndian.Uint64(b)), binary.LittleEndian.Uint32(b[8:])}
}

// A labelSet gathers the distinct labels.
type labelSet struct {
	exact     bool
	numbers   map[float64]int64 // the rows of each; stops growing beyond maxClasses
	forms     map[string]uint32 // the ways in which whole numbers are written, from 1
	formOf    []form
	names     []string // of the numbers from 0, if the source states them
	fractions bool
	ids       map[string]uint32
	spellings []spelling
}

type form struct {
	text   string
	number float64
}

// isForm marks a label's spelling as that of a number.
const isForm = 1 << 31

type spelling struct {
	text string
	rows int64
}

func newLabelSet(exact bool) *labelSet {
	return &labelSet{exact: exact, numbers: map[float64]int64{}, forms: map[string]uint32{}, ids: map[string]uint32{}}
}

var errNoLabel = errors.New("the label is missing")

func (s *labelSet) number(v float64) (label, error) {
	if math.IsNaN(v) {
		return label{}, errNoLabel
	}
	if !fitsFloat32(v) {
		return label{}, fmt.Errorf("the label %v is out of range", v)
	}
	if len(s.numbers) <= maxClasses {
		s.numbers[v]++
	}
	s.fractions = s.fractions || v != math.Trunc(v)
	return label{number: v}, nil
}

// written takes a number with its text, since 01 and 1 may be different codes.
func (s *labelSet) written(v float64, text string) (label, error) {
	l, err := s.number(v)
	if text = strings.TrimSpace(text); err != nil || s.fractions {
		return l, err
	}
	id, ok := s.forms[text]
	if !ok && len(s.formOf) <= maxClasses {
		text = strings.Clone(text)
		s.formOf = append(s.formOf, form{text, v})
		id = uint32(len(s.formOf))
		s.forms[text] = id
	}
	l.spelling = isForm | id
	return l, nil
}

func (s *labelSet) name(text string) (label, error) {
	id, ok := s.ids[text]
	if !ok {
		switch {
		case strings.TrimSpace(text) == "":
			return label{}, errNoLabel
		case len(text) > maxNameSize:
			return label{}, fmt.Errorf("the label %.40q is too long for a class name; the limit is %d bytes", text, maxNameSize)
		case len(s.spellings) == maxClasses:
			return label{}, fmt.Errorf("there are more than %d different labels; is --label right?", maxClasses)
		}
		s.spellings = append(s.spellings, spelling{text: norm.NFC.String(strings.TrimSpace(text))})
		id = uint32(len(s.spellings))
		s.ids[strings.Clone(text)] = id
	}
	s.spellings[id-1].rows++
	return label{spelling: id}, nil
}

// fold gives one form to all the ways in which people type a name.
func fold(name string) string {
	return cases.Fold().String(strings.Join(strings.Fields(norm.NFKC.String(name)), " "))
}

// A labelCoding turns labels into the values that are stored. Without classes,
// they are quantities.
type labelCoding struct {
	classes    []string
	ofNumber   map[float64]int
	ofSpelling []int
	ofForm     []int // if forms are classes
}

func (c labelCoding) dtype() safetensors.DType {
	if c.classes == nil {
		return safetensors.F32
	}
	return safetensors.I64
}

// append also counts the label among the rows of its class.
func (c labelCoding) append(b []byte, l label, rows []int64) []byte {
	var class int
	switch id := l.spelling &^ isForm; {
	case c.classes == nil:
		return binary.LittleEndian.AppendUint32(b, math.Float32bits(float32(l.number)))
	case id > 0 && id == l.spelling:
		class = c.ofSpelling[id-1]
	case id > 0 && c.ofForm != nil:
		class = c.ofForm[id-1]
	default:
		class = c.ofNumber[l.number]
	}
	rows[class]++
	return binary.LittleEndian.AppendUint64(b, uint64(class))
}

// looksMeasured tells whole numbers such as prices from the codes of classes:
// they are scattered, and many occur only once.
func (s *labelSet) looksMeasured(numbers []float64) bool {
	n, once := len(numbers), 0
	for _, rows := range s.numbers {
		if rows == 1 {
			once++
		}
	}
	return len(s.spellings) == 0 && n >= 3 && numbers[n-1]-numbers[0] > 2*float64(n) && (2*once > n || n > fewValues && 10*once >= n)
}

// settle numbers the classes: numbers first, then names, each in rising order,
// so that the order of the rows does not matter.
func (s *labelSet) settle(regression, mayBeMeasured bool, notef func(string, ...any)) (labelCoding, error) {
	if regression || s.fractions || len(s.numbers) > maxClasses {
		if len(s.spellings) > 0 {
			return labelCoding{}, fmt.Errorf("the labels are quantities, but %q is not a number", s.spellings[0].text)
		}
		if !regression {
			notef("the labels have fractions or too many values to be classes, so they are stored as F32 quantities")
		}
		return labelCoding{}, nil
	}
	numbers := slices.Sorted(maps.Keys(s.numbers))
	n := len(numbers)
	kept := n > 0 && len(s.spellings) == 0 && numbers[0] >= 0 && numbers[n-1] <= maxKeptLabel
	if measured := mayBeMeasured && !s.exact && s.names == nil && s.looksMeasured(numbers); measured && !kept {
		notef("the labels are scattered numbers that seldom repeat, so they are stored as F32 quantities; --exact-labels makes each a class")
		return labelCoding{}, nil
	} else if measured {
		notef("the labels are taken as classes, though they are scattered and seldom repeat; --regression stores them as quantities")
	}
	if n > 0 && len(s.spellings) > 0 {
		notef("the labels mix numbers with names such as %q; each is a class", s.spellings[0].text)
	}
	c := labelCoding{ofNumber: map[float64]int{}, ofSpelling: make([]int, len(s.spellings))}
	if !s.settleForms(&c, notef) {
		if kept {
			numbers = make([]float64, int(numbers[n-1])+1)
			for i := range numbers {
				numbers[i] = float64(i)
			}
		}
		for i, v := range numbers {
			name := strconv.FormatFloat(v, 'f', -1, 64)
			if v >= 0 && v < float64(len(s.names)) {
				name = s.names[int(v)]
			}
			c.ofNumber[v], c.classes = i, append(c.classes, name)
		}
	}
	s.settleNames(&c, notef)
	return c, nil
}

// settleForms makes a class of each way to write a number, if some number has
// two and the user wants them apart.
func (s *labelSet) settleForms(c *labelCoding, notef func(string, ...any)) bool {
	forms := slices.SortedFunc(slices.Values(s.formOf), func(a, b form) int { return cmp.Or(cmp.Compare(a.number, b.number), strings.Compare(a.text, b.text)) })
	var merged []string
	for i := 1; i < len(forms); i++ {
		if forms[i].number == forms[i-1].number {
			merged = append(merged, fmt.Sprintf("%q as %q", forms[i-1].text, forms[i].text))
		}
	}
	if len(merged) == 0 {
		return false
	}
	// Some rows have no form if there are too many, or if JSON gave a bare number.
	if !s.exact || len(forms) > maxClasses || len(forms)-len(merged) < len(s.numbers) {
		notef("counted the label %s; --exact-labels keeps them apart", list(merged))
		return false
	}
	c.ofForm = make([]int, len(forms))
	for i, f := range forms {
		c.ofForm[s.forms[f.text]-1], c.ofNumber[f.number], c.classes = i, i, append(c.classes, f.text)
	}
	return true
}

// settleNames makes a class of each group of spellings, named by the commonest.
func (s *labelSet) settleNames(c *labelCoding, notef func(string, ...any)) {
	groups := map[string][]int{}
	for i, sp := range s.spellings {
		key := sp.text
		if !s.exact {
			key = cmp.Or(strings.TrimSuffix(fold(key), "."), ".")
		}
		groups[key] = append(groups[key], i)
	}
	once := 0
	for _, sp := range s.spellings {
		if sp.rows == 1 {
			once++
		}
	}
	if once > fewValues && 2*once > len(s.spellings) {
		notef("most labels, such as %.60q, occur only once; if they are amounts, use --regression", s.spellings[0].text)
	}
	var merged, blanks []string
	for _, key := range slices.Sorted(maps.Keys(groups)) {
		name := s.spellings[slices.MaxFunc(groups[key], func(a, b int) int {
			x, y := s.spellings[a], s.spellings[b]
			return cmp.Or(cmp.Compare(x.rows, y.rows), strings.Compare(x.text, y.text))
		})].text
		for _, i := range groups[key] {
			c.ofSpelling[i] = len(c.classes)
			if other := s.spellings[i].text; other != name {
				merged = append(merged, fmt.Sprintf("%q as %q", other, name))
			}
		}
		if v, ok := parseWord(name); ok && math.IsNaN(v) {
			blanks = append(blanks, strconv.Quote(name))
		}
		c.classes = append(c.classes, name)
	}
	if len(blanks) > 0 {
		notef("counted %s as a class; if it marks a missing label, remove those rows", list(blanks))
	}
	if len(merged) > 0 {
		notef("counted the label %s; --exact-labels keeps them apart", list(merged))
	}
}
