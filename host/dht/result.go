package dht

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/libp2p/go-libp2p/core/peer"
)

// Result is what a key holds: a Value, or Subkeys.
//
// Values are read as nil, bool, int64 (uint64 if larger), float64, string,
// []byte, []any, [Tuple], map[string]any, [Map] or [Extension].
type Result struct {
	Value   any
	Expires time.Time // of a dictionary, the latest among its subkeys
	Subkeys []Subkey  // in the order of their encodings
}

// Subkey is one entry of a dictionary.
type Subkey struct {
	// Subkey is as it was stored. For an owned entry stored without one, it is
	// the owner's peer id, as a string.
	Subkey  any
	Value   any
	Expires time.Time
	// Owner is set if the entry is owned and its signature was verified.
	Owner peer.ID
}

// Decode fills what out points to from the value. Struct fields are matched by
// their msgpack tags, or else their json tags, or else their names.
func (r Result) Decode(out any) error {
	if len(r.Subkeys) > 0 {
		return fmt.Errorf("the key holds %d subkeys, not one value; decode each of them", len(r.Subkeys))
	}
	return decode(r.Value, out)
}

// Decode is like [Result.Decode].
func (s Subkey) Decode(out any) error { return decode(s.Value, out) }

// MarshalJSON gives {"value", "expires"}, or {"subkeys", "expires"} where each
// subkey maps to its "value", "expires" and any "owner".
//
// JSON lacks some of MessagePack's types. A tuple is shown as an array, bytes as
// {"base64": ...}, and NaN and the infinities as strings. A map key or subkey
// that is not a string is shown as its JSON, or if it is bytes, as text or hex.
func (r Result) MarshalJSON() ([]byte, error) {
	type entry struct {
		Value   any       `json:"value"`
		Expires time.Time `json:"expires"`
		Owner   peer.ID   `json:"owner,omitempty"`
	}
	if len(r.Subkeys) == 0 {
		return json.Marshal(entry{Value: showValue(r.Value), Expires: r.Expires})
	}
	subkeys := newObject(len(r.Subkeys))
	// Owned entries go first, so that nobody can take their names.
	for _, owned := range []bool{true, false} {
		for _, s := range r.Subkeys {
			if (s.Owner != "") == owned {
				subkeys.add(s.Subkey, entry{showValue(s.Value), s.Expires, s.Owner})
			}
		}
	}
	return json.Marshal(map[string]any{"subkeys": subkeys.fields, "expires": r.Expires})
}

func showValue(v any) any {
	switch v := v.(type) {
	case float64:
		if math.IsNaN(v) || math.IsInf(v, 0) {
			return strconv.FormatFloat(v, 'g', -1, 64)
		}
	case []byte:
		return map[string]any{"base64": base64.StdEncoding.EncodeToString(v)}
	case Extension:
		return map[string]any{"extension": v.Type, "base64": base64.StdEncoding.EncodeToString(v.Data)}
	case Tuple:
		return showValue([]any(v))
	case []any:
		items := make([]any, len(v))
		for i, item := range v {
			items[i] = showValue(item)
		}
		return items
	case map[string]any:
		fields := make(map[string]any, len(v))
		for name, item := range v {
			fields[name] = showValue(item)
		}
		return fields
	case Map:
		o := newObject(len(v))
		for _, p := range v {
			o.add(p.Key, showValue(p.Value))
		}
		return o.fields
	}
	return v
}

// object numbers the keys that look alike in JSON, such as 1 and "1", so that
// none is lost.
type object struct {
	fields  map[string]any
	repeats map[string]int
}

func newObject(size int) object { return object{make(map[string]any, size), map[string]int{}} }

func (o object) add(key, value any) {
	base := showKey(key)
	name := base
	for {
		if _, taken := o.fields[name]; !taken {
			o.fields[name] = value
			return
		}
		o.repeats[base]++
		name = fmt.Sprintf("%s (%d)", base, o.repeats[base]+1)
	}
}

func showKey(key any) string {
	if b, ok := key.([]byte); ok {
		if utf8.Valid(b) && !bytes.ContainsFunc(b, func(r rune) bool { return !strconv.IsPrint(r) }) {
			return string(b)
		}
		return fmt.Sprintf("0x%x", b)
	}
	shown := showValue(pairsAsLists(key))
	if s, ok := shown.(string); ok {
		return s
	}
	text, _ := json.Marshal(shown) // showValue leaves nothing that could fail
	return string(text)
}

// pairsAsLists keeps keys from nesting within keys, where each level would
// double the escapes of the one below.
func pairsAsLists(v any) any {
	var items []any
	switch v := v.(type) {
	case Map:
		for _, p := range v {
			items = append(items, []any{pairsAsLists(p.Key), pairsAsLists(p.Value)})
		}
	case map[string]any:
		fields := make(map[string]any, len(v))
		for name, item := range v {
			fields[name] = pairsAsLists(item)
		}
		return fields
	case Tuple:
		return pairsAsLists([]any(v))
	case []any:
		for _, item := range v {
			items = append(items, pairsAsLists(item))
		}
	default:
		return v
	}
	return items
}
