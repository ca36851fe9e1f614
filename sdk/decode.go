package sdk

import (
	"errors"
	"fmt"
	"math"
)

const (
	maxDepth = 64
	extTuple = 0x40 // hivemind's extension, which holds an array
)

// Decode turns a record's Value or Subkey into JSON's types: nil, bool, int64,
// float64, string, []any and map[string]any. A whole number too large for an
// int64 is a uint64, bytes are a string, and a Python tuple is a list. What JSON
// could not hold, such as NaN, is an error.
//
// It is safe on a peer's bytes: it bounds nesting, and allocates nothing on a
// length's word.
func Decode(data []byte) (any, error) {
	d := decoder{rest: data}
	value := d.whole(0)
	if d.err != nil {
		return nil, fmt.Errorf("it is not MessagePack that JSON could hold: %w", d.err)
	}
	return value, nil
}

// A decoder yields zeros after an error.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail(why string) {
	if d.rest = nil; d.err == nil {
		d.err = errors.New(why)
	}
}

func (d *decoder) take(n uint64) (taken []byte) {
	if n > uint64(len(d.rest)) {
		d.fail("it is cut short")
		return nil
	}
	taken, d.rest = d.rest[:n], d.rest[n:]
	return taken
}

// uint reads a number of 1<<power bytes.
func (d *decoder) uint(power byte) (n uint64) {
	for _, b := range d.take(1 << power) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (d *decoder) whole(depth int) any {
	value := d.value(depth)
	if len(d.rest) > 0 {
		d.fail("more follows the first value")
	}
	return value
}

func (d *decoder) value(depth int) any {
	if depth > maxDepth {
		d.fail(fmt.Sprintf("it is nested over %d deep", maxDepth))
	}
	switch c := byte(d.uint(0)); {
	case c < 0x80 || c >= 0xe0:
		return int64(int8(c))
	case c < 0x90:
		return d.table(uint64(c&0x0f), depth)
	case c < 0xa0:
		return d.list(uint64(c&0x0f), depth)
	case c < 0xc0:
		return string(d.take(uint64(c & 0x1f)))
	case c == 0xc0:
		return nil
	case c == 0xc1:
		d.fail("it holds the unused code 0xc1")
		return nil
	case c <= 0xc3:
		return c == 0xc3
	case c <= 0xc6:
		return string(d.take(d.uint(c - 0xc4)))
	case c <= 0xc9:
		return d.tuple(d.uint(c-0xc7), depth)
	case c == 0xca:
		return d.finite(float64(math.Float32frombits(uint32(d.uint(2)))))
	case c == 0xcb:
		return d.finite(math.Float64frombits(d.uint(3)))
	case c <= 0xcf:
		n := d.uint(c - 0xcc)
		if n > math.MaxInt64 {
			return n
		}
		return int64(n)
	case c <= 0xd3:
		unused := 64 - 8<<(c-0xd0)
		return int64(d.uint(c-0xd0)<<unused) >> unused
	case c <= 0xd8:
		return d.tuple(1<<(c-0xd4), depth)
	case c <= 0xdb:
		return string(d.take(d.uint(c - 0xd9)))
	case c <= 0xdd:
		return d.list(d.uint(c-0xdc+1), depth)
	default:
		return d.table(d.uint(c-0xde+1), depth)
	}
}

func (d *decoder) finite(f float64) float64 {
	if math.IsNaN(f) || math.IsInf(f, 0) {
		d.fail(fmt.Sprint("it holds ", f))
	}
	return f
}

func (d *decoder) tuple(size uint64, depth int) any {
	if d.uint(0) != extTuple {
		d.fail("it holds an extension type")
	}
	inner := decoder{rest: d.take(size)}
	items := inner.whole(depth + 1)
	if inner.err != nil {
		d.fail(inner.err.Error())
	}
	return items
}

func (d *decoder) list(n uint64, depth int) []any {
	items := []any{}
	for ; n > 0 && d.err == nil; n-- {
		items = append(items, d.value(depth+1))
	}
	return items
}

func (d *decoder) table(n uint64, depth int) map[string]any {
	fields := map[string]any{}
	for ; n > 0 && d.err == nil; n-- {
		name, ok := d.value(depth + 1).(string)
		if _, repeated := fields[name]; !ok || repeated {
			d.fail("a map's keys are not distinct strings")
		}
		fields[name] = d.value(depth + 1)
	}
	return fields
}
