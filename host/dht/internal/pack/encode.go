// Package pack is MessagePack as hivemind writes it: always the shortest form,
// floats as float64, and tuples as an extension. Keys are hashed and records
// signed in this encoding, so one value must have one spelling. Its decoder
// faces the network, and bounds nesting and memory.
package pack

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"
)

// MaxDepth bounds the nesting of arrays, maps and tuples.
const MaxDepth = 64

var errDepth = fmt.Errorf("value is nested over %d deep", MaxDepth)

const (
	extTuple      = 0x40
	extDictionary = 0x50
	extTime       = -1
)

// Tuple is a Python tuple, which encodes differently from a list.
type Tuple []any

// Map is a map with a key that is not a string, and so may be one that Go
// cannot hash.
type Map []Pair

// Pair is an entry of a Map.
type Pair struct{ Key, Value any }

// Extension is a MessagePack extension other than a tuple.
type Extension struct {
	Type int8
	Data []byte
}

// Marshal encodes v. Go maps are written in the order of their encoded keys.
func Marshal(v any) ([]byte, error) { return encoder{}.append(nil, v) }

type encoder struct {
	depth   int
	flatten bool // write for the library: tuples as arrays, and only extensions that it is safe with
	narrow  bool // write floats as float32 where that loses nothing
}

func (e encoder) append(b []byte, v any) ([]byte, error) {
	switch v := v.(type) {
	case nil:
		return append(b, 0xc0), nil
	case bool:
		if v {
			return append(b, 0xc3), nil
		}
		return append(b, 0xc2), nil
	case int:
		return appendInt(b, int64(v)), nil
	case int64:
		return appendInt(b, v), nil
	case uint64:
		return appendUint(b, v), nil
	case float64:
		if e.narrow && (float64(float32(v)) == v || math.IsNaN(v)) {
			return binary.BigEndian.AppendUint32(append(b, 0xca), math.Float32bits(float32(v))), nil
		}
		return appendFloat(b, v), nil
	case json.Number:
		return appendNumber(b, v)
	case string:
		if len(v) < 32 {
			return append(append(b, 0xa0|byte(len(v))), v...), nil
		}
		return append(appendLength(b, 0xd9, len(v)), v...), nil
	case []byte:
		return appendBytes(b, v), nil
	case Extension:
		if e.flatten {
			return e.appendSafely(b, v)
		}
		return appendExtension(b, v.Type, v.Data), nil
	}
	return e.appendComposite(b, v)
}

func (e encoder) appendComposite(b []byte, v any) ([]byte, error) {
	inner := e
	inner.depth++
	switch v := v.(type) {
	case []any:
		return inner.appendAll(appendCount(b, 0x90, 0xdc, len(v)), v...)
	case Tuple:
		if e.flatten {
			return e.append(b, []any(v))
		}
		array, err := e.append(nil, []any(v))
		return appendExtension(b, extTuple, array), err
	case Map:
		flat := make([]any, 0, 2*len(v))
		for _, p := range v {
			flat = append(flat, p.Key, p.Value)
		}
		return inner.appendAll(appendCount(b, 0x80, 0xde, len(v)), flat...)
	case map[string]any:
		m := make(Map, 0, len(v))
		for key, value := range v {
			m = append(m, Pair{key, value})
		}
		m.sort()
		return e.append(b, m)
	}
	plain, err := simplify(v)
	if err != nil {
		return nil, err
	}
	return e.append(b, plain)
}

func (e encoder) appendAll(b []byte, items ...any) (_ []byte, err error) {
	if e.depth > MaxDepth {
		return nil, errDepth
	}
	for _, item := range items {
		if b, err = e.append(b, item); err != nil {
			return nil, err
		}
	}
	return b, nil
}

func (m Map) sort() {
	slices.SortFunc(m, func(a, b Pair) int {
		// A key that cannot be encoded fails later, with the map.
		x, _ := Marshal(a.Key)
		y, _ := Marshal(b.Key)
		return bytes.Compare(x, y)
	})
}

// appendNumber keeps JSON's integers whole, as Python would.
func appendNumber(b []byte, n json.Number) ([]byte, error) {
	if i, err := n.Int64(); err == nil {
		return appendInt(b, i), nil
	}
	if u, err := strconv.ParseUint(string(n), 10, 64); err == nil {
		return appendUint(b, u), nil
	}
	f, err := n.Float64()
	return appendFloat(b, f), err
}

func appendInt(b []byte, v int64) []byte {
	switch {
	case v >= 0:
		return appendUint(b, uint64(v))
	case v >= -32:
		return append(b, byte(v))
	case v >= math.MinInt8:
		return append(b, 0xd0, byte(v))
	case v >= math.MinInt16:
		return binary.BigEndian.AppendUint16(append(b, 0xd1), uint16(v))
	case v >= math.MinInt32:
		return binary.BigEndian.AppendUint32(append(b, 0xd2), uint32(v))
	}
	return binary.BigEndian.AppendUint64(append(b, 0xd3), uint64(v))
}

func appendUint(b []byte, v uint64) []byte {
	switch {
	case v <= math.MaxInt8:
		return append(b, byte(v))
	case v <= math.MaxUint32:
		return appendLength(b, 0xcc, int(v))
	}
	return binary.BigEndian.AppendUint64(append(b, 0xcf), v)
}

func appendFloat(b []byte, v float64) []byte {
	return binary.BigEndian.AppendUint64(append(b, 0xcb), math.Float64bits(v))
}

func appendBytes(b, v []byte) []byte { return append(appendLength(b, 0xc4, len(v)), v...) }

// appendLength picks among three consecutive codes, for 8, 16 and 32 bits.
func appendLength(b []byte, code byte, n int) []byte {
	switch {
	case n <= math.MaxUint8:
		return append(b, code, byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(b, code+1), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(b, code+2), uint32(n))
}

// appendCount opens an array or a map, which have no 8-bit form.
func appendCount(b []byte, fixed, code16 byte, n int) []byte {
	switch {
	case n < 16:
		return append(b, fixed|byte(n))
	case n <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(b, code16), uint16(n))
	}
	return binary.BigEndian.AppendUint32(append(b, code16+1), uint32(n))
}

func appendExtension(b []byte, kind int8, data []byte) []byte {
	if i := slices.Index([]int{1, 2, 4, 8, 16}, len(data)); i >= 0 {
		b = append(b, 0xd4+byte(i))
	} else {
		b = appendLength(b, 0xc7, len(data))
	}
	return append(append(b, byte(kind)), data...)
}
