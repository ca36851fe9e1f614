package pack

import (
	"errors"
	"math"
)

// Item is a subkey with its value and expiration. Both are still encoded.
type Item struct {
	Subkey, Value []byte
	Expires       float64
}

var errDictionary = errors.New("malformed dictionary")

// MarshalDictionary encodes items as an unbounded hivemind dictionary, and
// returns their latest expiration. Each subkey must be valid.
func MarshalDictionary(items []Item) (b []byte, latest float64) {
	latest = math.Inf(-1)
	size := 24
	for _, item := range items {
		latest = max(latest, item.Expires)
		size += len(item.Subkey) + len(item.Value) + 15
	}
	b = appendFloat(appendFloat(append(make([]byte, 0, size), 0x93), math.Inf(1)), latest)
	b = appendCount(b, 0x90, 0xdc, len(items))
	for _, item := range items {
		b = append(append(b, 0x93), item.Subkey...)
		b = appendFloat(appendBytes(b, item.Value), item.Expires)
	}
	return appendExtension(nil, extDictionary, b), latest
}

// UnmarshalDictionary decodes at most limit items, which share b's memory.
func UnmarshalDictionary(b []byte, limit int) ([]Item, error) {
	t, rest, err := next(b)
	if err != nil || t.kind != kindExtension || t.extension != extDictionary || len(rest) > 0 {
		return nil, errDictionary
	}
	r := reader{rest: t.data}
	r.triple()
	r.value() // the size bound and the latest expiration add nothing to the items
	r.value()
	count := r.expect(kindArray).n
	if count > uint64(limit) {
		return nil, errors.New("dictionary has too many subkeys")
	}
	var items []Item
	for ; count > 0 && !r.bad; count-- {
		r.triple()
		items = append(items, Item{Subkey: r.value(), Value: r.expect(kindBytes).data, Expires: r.number()})
	}
	if r.bad || len(r.rest) > 0 {
		return nil, errDictionary
	}
	return items, nil
}

// reader remembers a fault, so that its user can check once.
type reader struct {
	rest []byte
	bad  bool
}

func (r *reader) token() token {
	t, rest, err := next(r.rest)
	r.rest, r.bad = rest, r.bad || err != nil
	return t
}

func (r *reader) expect(k kind) token {
	t := r.token()
	r.bad = r.bad || t.kind != k
	return t
}

func (r *reader) triple() {
	if r.expect(kindArray).n != 3 {
		r.bad = true
	}
}

func (r *reader) value() []byte {
	value, rest, err := Cut(r.rest)
	r.rest, r.bad = rest, r.bad || err != nil
	return value
}

// number allows for Python callers, who may give a time as an integer.
func (r *reader) number() float64 {
	switch t := r.token(); t.kind {
	case kindFloat:
		return math.Float64frombits(t.n)
	case kindUint:
		return float64(t.n)
	case kindInt:
		return float64(int64(t.n))
	}
	r.bad = true
	return 0
}
