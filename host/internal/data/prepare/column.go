package prepare

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"
)

// A cell is a table's value as it was read, since what it means is known only
// once all rows have been seen. It is a float64, or a NaN that carries
// something else.
type cell uint64

const (
	cellSize = 8

	gap      cell = 0x7ff8 << 48
	word     cell = 0x7ff9 << 48 // with its number in the column, from 1; 0 if it was not kept
	date     cell = 0x7ffa << 48 // with its seconds since 1970, plus dateBias
	openDate cell = 0x7ffb << 48 // read month first, though it could be day first

	payloadMask = 1<<48 - 1
	dateBias    = 1 << 40
)

func (c cell) isNumber() bool  { return c>>51 != gap>>51 }
func (c cell) number() float64 { return math.Float64frombits(uint64(c)) }
func (c cell) tag() cell       { return c &^ payloadMask }
func (c cell) payload() int64  { return int64(c & payloadMask) }

// These bound the memory for words, however many different ones there are.
// A column that reaches them is an id or free text, or its rare values.
const (
	maxWords     = 1 << 16  // in one column
	maxWordBytes = 32 << 20 // in all columns
	freeWords    = 64       // that a column may keep even beyond that
	wordOverhead = 128      // bytes that the maps spend on one
)

// A column gathers what the cells under one name are.
type column struct {
	name   string
	forced bool // --categories names it

	numbers, words, dates, gaps int64
	misfits                     int64 // words that are numbers in another notation or unit
	firstWord, firstNumber      sighting
	firstGap                    sighting

	ids       map[string]cell // by each spelling, and by its categoryKey
	spellings []string        // the first of each word, by its number less 1
	unit      string
	truthful  bool // some of its numbers are written as true or false

	rounded   moment  // of the training split as float32, with gaps as --fill
	low, high float64 // of the numbers
	lost      float64 // the most that float32 takes from one
	last      float64
	steps     int64 // numbers that are one more than the last

	format               int    // of the last date
	formats              uint32 // the set of all
	dayFirst, monthFirst sighting
	firstOpen            sighting
}

// A sighting is a cell that may have to be shown to the user.
type sighting struct {
	where, text string
	row         int
	cause       error
}

func (t *table) sight(s *sighting, text string, cause error) {
	if s.row == 0 {
		*s = sighting{t.file.where, strings.Clone(text[:min(len(text), maxNameSize)]), t.row, cause}
	}
}

func (c *column) errorAt(s sighting, format string, args ...any) error {
	return fmt.Errorf("%s: row %d, column %.60q: %w", s.where, s.row, c.name, fmt.Errorf(format, args...))
}

// readCell tells what a written cell is.
func (t *table) readCell(c *column, text string) (cell, error) {
	if t.missing != nil && t.missing[categoryKey(text)] {
		return t.readNumber(c, math.NaN())
	}
	if v, ok := parsePlain(text, t.notation.mark); ok && !c.forced {
		return t.readNumber(c, v)
	}
	if id, ok := c.ids[text]; ok {
		c.words++
		return id, nil
	}
	// Once a column is plainly one of words, none is tried as a date.
	const patience = 100
	if c.dates > 0 && c.words <= c.dates+patience {
		if when, format, ok := parseDate(text, c.format); ok {
			return t.readDate(c, text, when, format), nil
		}
	}
	v, cause := t.parseAmount(c, text)
	switch {
	case cause == nil && (!c.forced || math.IsNaN(v)):
		c.truthful = c.truthful || (v == 0 || v == 1) && strings.ContainsAny(text, "tTfF")
		return t.readNumber(c, v)
	case c.forced:
	case errors.Is(cause, errAmbiguous):
		return 0, fmt.Errorf("%.60q %w", text, cause)
	case errors.Is(cause, errMisfit):
		c.words, c.misfits = c.words+1, c.misfits+1
		t.sight(&c.firstWord, text, cause)
		return word, nil
	case c.dates == 0 && c.words <= patience:
		if when, format, ok := parseDate(text, 0); ok {
			return t.readDate(c, text, when, format), nil
		}
	}
	return t.readWord(c, text), nil
}

// parseAmount reads a number, which may have the column's currency or percent sign.
func (t *table) parseAmount(c *column, text string) (float64, error) {
	if !mayBeNumber(text) {
		return 0, errNotNumber
	}
	amount, unit := cutUnit(text)
	if unit == "" || !isNumber(amount) {
		return t.notation.parse(text)
	}
	if c.unit != "" && c.unit != unit {
		return 0, misfit(fmt.Sprintf("is in %s, and earlier rows are in %s", unit, c.unit))
	}
	c.unit = strings.Clone(unit)
	v, err := t.notation.parse(amount)
	if unit == "%" {
		v /= 100
	}
	return v, err
}

// readNumber takes NaN as a gap.
func (t *table) readNumber(c *column, v float64) (cell, error) {
	switch {
	case fitsFloat32(v) && c.forced:
		return t.readWord(c, strconv.FormatFloat(v, 'f', -1, 64)), nil
	case fitsFloat32(v):
	case !math.IsNaN(v):
		return 0, errRange(v)
	default:
		c.gaps++
		t.sight(&c.firstGap, "", nil)
		if t.Fill != nil && t.file.split == train {
			c.rounded.add(float64(float32(*t.Fill)))
		}
		return gap, nil
	}
	if c.numbers++; c.numbers == 1 {
		c.low, c.high = v, v
		t.sight(&c.firstNumber, strconv.FormatFloat(v, 'g', -1, 64), nil)
	} else if v == c.last+1 {
		c.steps++
	}
	c.last = v
	rounded := float64(float32(v))
	if t.file.split == train {
		c.rounded.add(rounded)
	}
	// Comparisons, since min and max are slow for their care of NaN.
	if v < c.low {
		c.low = v
	} else if v > c.high {
		c.high = v
	}
	if lost := math.Abs(v - rounded); lost > c.lost {
		c.lost = lost
	}
	return cell(math.Float64bits(v)), nil
}

// categoryKey gives one form to the spellings of a category: Male and MALE, 1 and 1.0.
func categoryKey(text string) string {
	if v, ok := parsePlain(strings.TrimSpace(text), '.'); ok {
		return strconv.FormatFloat(v, 'f', -1, 64)
	}
	return fold(text)
}

func (t *table) readWord(c *column, text string) cell {
	c.words++
	t.sight(&c.firstWord, text, errNotNumber)
	if len(text) > maxNameSize || len(c.ids) >= maxWords || t.wordBytes > maxWordBytes && len(c.ids) >= freeWords {
		return word
	}
	if c.ids == nil {
		c.ids = map[string]cell{}
	}
	text = strings.Clone(text)
	key := "\x00" + categoryKey(text) // which no cell spells
	id, ok := c.ids[key]
	if !ok {
		c.spellings = append(c.spellings, norm.NFC.String(strings.TrimSpace(text)))
		id = word | cell(len(c.spellings))
	}
	if _, known := c.ids[text]; !known {
		c.ids[key], c.ids[text] = id, id
		t.wordBytes += 2*len(text) + wordOverhead
	}
	return id
}

func (t *table) readDate(c *column, text string, when time.Time, format int) cell {
	c.dates++
	c.format, c.formats = format, c.formats|1<<format
	tag := date
	switch f := dateFormats[format]; {
	case f.swapped == 0, when.Day() == int(when.Month()):
	case when.Day() <= 12:
		t.sight(&c.firstOpen, text, nil)
		if tag = openDate; f.dayFirst {
			when = swapDayAndMonth(when)
		}
	case f.dayFirst:
		t.sight(&c.dayFirst, text, nil)
	default:
		t.sight(&c.monthFirst, text, nil)
	}
	return tag | cell(when.Unix()+dateBias)
}
