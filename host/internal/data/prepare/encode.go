package prepare

import (
	"cmp"
	"encoding/binary"
	"math"

	"github.com/hypha-host/hypha/host/internal/data/dataset"
)

// An encoder turns the cells of one column into features, as its part of the
// recipe says. The mlp executor does the same for a raw row.
type encoder struct {
	dataset.Column
	place int // of its cell in a record

	exact    bool      // a number is scaled before it is rounded to float32
	truths   []float64 // of each word of a yes/no column
	dayFirst bool

	// The place of each category among the column's features, from 1.
	wordPlaces  []int32
	otherPlaces map[cell]int32
	rare        int64 // training rows whose category has none
}

func (e *encoder) featureNames() (names []string) {
	switch e.Type {
	case dataset.TypeCategory:
		for _, name := range e.Categories {
			names = append(names, e.Name+"="+cmp.Or(name, "(missing)"))
		}
	case dataset.TypeDate:
		for _, part := range dateParts[:len(appendDate(nil, 0, 0, e.Hour))] {
			names = append(names, e.Name+"."+part)
		}
	default:
		names = []string{e.Name}
	}
	return names
}

func cellAt(record []byte, i int) cell { return cell(binary.LittleEndian.Uint64(record[cellSize*i:])) }

// hot returns the place of a cell's category, from 1, or 0 if it has none.
func (e *encoder) hot(c cell) int {
	if c.tag() == word {
		return int(e.wordPlaces[c.payload()])
	}
	return int(e.otherPlaces[c])
}

// appendValues gives the features of any column but a category.
func (e *encoder) appendValues(dst []float64, c cell) []float64 {
	v := *e.Fill
	switch {
	case e.Type == dataset.TypeDate && c == gap:
		return appendDate(dst, int64(v), e.Year, e.Hour)
	case e.Type == dataset.TypeDate:
		return appendDate(dst, c.seconds(e.dayFirst), e.Year, e.Hour)
	case c.isNumber():
		v = c.number()
	case c.tag() == word && !math.IsNaN(e.truths[c.payload()]):
		v = e.truths[c.payload()]
	}
	if !e.exact {
		v = float64(float32(v))
	}
	return append(dst, v)
}

// encode writes a record's features into dst.
func (t *table) encode(dst, record []byte) {
	clear(dst)
	put := func(i int, v float64) {
		if s := t.manifest.Scaling; s != nil {
			v = (v - s.Mean[i]) / s.Scale[i]
		}
		binary.LittleEndian.PutUint32(dst[4*i:], math.Float32bits(float32(v)))
	}
	var room [5]float64
	at := 0
	for _, e := range t.encoders {
		switch c := cellAt(record, e.place); {
		case e.wordPlaces != nil:
			if hot := e.hot(c); hot > 0 {
				put(at+hot-1, 1)
			}
			at += len(e.Categories)
		case c.isNumber() && !e.exact: // the usual case, without a call
			put(at, float64(float32(c.number())))
			at++
		default:
			for _, v := range e.appendValues(room[:0], c) {
				put(at, v)
				at++
			}
		}
	}
}
