package pack

import (
	"bytes"
	"errors"
	"math"
)

var (
	errShort    = errors.New("MessagePack ends early")
	errTrailing = errors.New("bytes follow the MessagePack value")
	errReserved = errors.New("MessagePack code 0xc1 is reserved")
	errTuple    = errors.New("a tuple must hold exactly one array")
)

type kind uint8

const (
	kindNil kind = iota
	kindBool
	kindUint
	kindInt
	kindFloat
	kindString
	kindBytes
	kindExtension
	kindArray
	kindMap
)

// token is a scalar, or the opening of an array or a map.
type token struct {
	kind      kind
	extension int8
	n         uint64 // a number's bits, or a count
	data      []byte
}

// layout gives a code's kind and the width of the number that follows it.
func layout(code byte) (k kind, width int, n uint64) {
	switch {
	case code <= 0x7f:
		return kindUint, 0, uint64(code)
	case code <= 0x8f:
		return kindMap, 0, uint64(code & 0x0f)
	case code <= 0x9f:
		return kindArray, 0, uint64(code & 0x0f)
	case code <= 0xbf:
		return kindString, 0, uint64(code & 0x1f)
	case code <= 0xc1:
		return kindNil, 0, 0
	case code <= 0xc3:
		return kindBool, 0, uint64(code & 1)
	case code <= 0xc6:
		return kindBytes, 1 << (code - 0xc4), 0
	case code <= 0xc9:
		return kindExtension, 1 << (code - 0xc7), 0
	case code <= 0xcb:
		return kindFloat, 4 << (code - 0xca), 0
	case code <= 0xcf:
		return kindUint, 1 << (code - 0xcc), 0
	case code <= 0xd3:
		return kindInt, 1 << (code - 0xd0), 0
	case code <= 0xd8:
		return kindExtension, 0, 1 << (code - 0xd4)
	case code <= 0xdb:
		return kindString, 1 << (code - 0xd9), 0
	case code <= 0xdd:
		return kindArray, 2 << (code - 0xdc), 0
	case code <= 0xdf:
		return kindMap, 2 << (code - 0xde), 0
	}
	return kindInt, 0, uint64(int8(code))
}

func next(b []byte) (t token, rest []byte, err error) {
	if len(b) == 0 {
		return t, nil, errShort
	}
	if b[0] == 0xc1 {
		return t, nil, errReserved
	}
	var width int
	if t.kind, width, t.n = layout(b[0]); len(b) <= width {
		return t, nil, errShort
	}
	for _, digit := range b[1 : 1+width] {
		t.n = t.n<<8 | uint64(digit)
	}
	b = b[1+width:]
	switch t.kind {
	case kindInt:
		if shift := 64 - 8*width; width > 0 {
			t.n = uint64(int64(t.n<<shift) >> shift)
		}
	case kindFloat:
		if width == 4 {
			t.n = math.Float64bits(float64(math.Float32frombits(uint32(t.n))))
		}
	case kindExtension:
		if len(b) == 0 {
			return t, nil, errShort
		}
		t.extension, b = int8(b[0]), b[1:]
		fallthrough
	case kindString, kindBytes:
		if t.n > uint64(len(b)) {
			return t, nil, errShort
		}
		t.data, b = b[:t.n], b[t.n:]
	}
	return t, b, nil
}

// Cut checks the first value in b, without allocating, and splits b after it.
func Cut(b []byte) (value, rest []byte, err error) {
	if rest, err = skip(b, 0); err != nil {
		return nil, nil, err
	}
	return b[:len(b)-len(rest)], rest, nil
}

// Valid checks that b is exactly one value.
func Valid(b []byte) error {
	rest, err := skip(b, 0)
	if err == nil && len(rest) > 0 {
		return errTrailing
	}
	return err
}

func skip(b []byte, depth int) ([]byte, error) {
	t, b, err := next(b)
	switch {
	case err != nil:
		return nil, err
	case t.kind == kindExtension && t.extension == extTuple:
		if array, _, err := next(t.data); err != nil || array.kind != kindArray {
			return nil, errTuple
		}
		rest, err := skip(t.data, depth)
		if len(rest) > 0 {
			return nil, errTuple
		}
		return b, err
	case t.kind != kindArray && t.kind != kindMap:
		return b, nil
	case depth == MaxDepth:
		return nil, errDepth
	case t.kind == kindMap:
		t.n *= 2
	}
	for range t.n {
		if b, err = skip(b, depth+1); err != nil {
			return nil, err
		}
	}
	return b, nil
}

// Unmarshal decodes b into nil, bool, int64 (uint64 if larger), float64, string,
// []byte, []any, Tuple, map[string]any, Map or Extension. The result shares no
// memory with b.
func Unmarshal(b []byte) (any, error) {
	// Checking first means that no count is believed before it is seen to be true.
	if err := Valid(b); err != nil {
		return nil, err
	}
	v, _ := build(b)
	return v, nil
}

// String decodes b if it is exactly one string.
func String(b []byte) (string, bool) {
	t, rest, err := next(b)
	if err != nil || t.kind != kindString || len(rest) > 0 {
		return "", false
	}
	return string(t.data), true
}

// build decodes a value that is known to be valid.
func build(b []byte) (any, []byte) {
	t, b, _ := next(b)
	switch t.kind {
	case kindBool:
		return t.n == 1, b
	case kindUint, kindInt:
		if t.kind == kindUint && t.n > math.MaxInt64 {
			return t.n, b
		}
		return int64(t.n), b
	case kindFloat:
		return math.Float64frombits(t.n), b
	case kindString:
		return string(t.data), b
	case kindBytes:
		return bytes.Clone(t.data), b
	case kindExtension:
		if t.extension != extTuple {
			return Extension{t.extension, bytes.Clone(t.data)}, b
		}
		items, _ := build(t.data)
		return Tuple(items.([]any)), b
	case kindArray:
		items := make([]any, t.n)
		for i := range items {
			items[i], b = build(b)
		}
		return items, b
	case kindMap:
		return buildMap(b, t.n)
	}
	return nil, b
}

func buildMap(b []byte, n uint64) (any, []byte) {
	pairs := make(Map, n)
	for i := range pairs {
		pairs[i].Key, b = build(b)
		pairs[i].Value, b = build(b)
	}
	m := make(map[string]any, n)
	for _, p := range pairs {
		key, ok := p.Key.(string)
		if !ok {
			return pairs, b
		}
		m[key] = p.Value
	}
	return m, b
}
