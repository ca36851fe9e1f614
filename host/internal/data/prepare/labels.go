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
	spelling uint32 // from 1; 0 for a number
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
	numbers   map[float64]bool // stops growing beyond maxClasses
	fractions bool
	ids       map[string]uint32
	spellings []spelling
}

type spelling struct {
	text string
	rows int64
}

func newLabelSet(exact bool) *labelSet {
	return &labelSet{exact: exact, numbers: map[float64]bool{}, ids: map[string]uint32{}}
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
		s.numbers[v] = true
	}
	s.fractions = s.fractions || v != math.Trunc(v)
	return label{number: v}, nil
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
}

func (c labelCoding) dtype() safetensors.DType {
	if c.classes == nil {
		return safetensors.F32
	}
	return safetensors.I64
}

func (c labelCoding) append(b []byte, l label) []byte {
	switch {
	case c.classes == nil:
		return binary.LittleEndian.AppendUint32(b, math.Float32bits(float32(l.number)))
	case l.spelling > 0:
		return binary.LittleEndian.AppendUint64(b, uint64(c.ofSpelling[l.spelling-1]))
	}
	return binary.LittleEndian.AppendUint64(b, uint64(c.ofNumber[l.number]))
}

// settle numbers the classes: numbers first, then names, each in rising order,
// so that the order of the rows does not matter.
func (s *labelSet) settle(regression bool, notef func(string, ...any)) (labelCoding, error) {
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
	if n := len(numbers); n > 0 && len(s.spellings) > 0 {
		notef("the labels mix numbers with names such as %q; each is a class", s.spellings[0].text)
	} else if n > 0 && numbers[0] >= 0 && numbers[n-1] <= maxKeptLabel {
		numbers = make([]float64, int(numbers[n-1])+1)
		for i := range numbers {
			numbers[i] = float64(i)
		}
	}
	c := labelCoding{ofNumber: map[float64]int{}, ofSpelling: make([]int, len(s.spellings))}
	for i, v := range numbers {
		c.ofNumber[v] = i
		c.classes = append(c.classes, strconv.FormatFloat(v, 'f', -1, 64))
	}
	s.settleNames(&c, notef)
	return c, nil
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
