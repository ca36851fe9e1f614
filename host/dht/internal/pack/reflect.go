package pack

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/vmihailenco/msgpack/v5"
)

// MarshalMsgpack lets a Tuple be the field of a struct.
func (t Tuple) MarshalMsgpack() ([]byte, error) { return Marshal(t) }

// MarshalMsgpack lets a Map be the field of a struct.
func (m Map) MarshalMsgpack() ([]byte, error) { return Marshal(m) }

// MarshalMsgpack lets an Extension be the field of a struct.
func (e Extension) MarshalMsgpack() ([]byte, error) { return Marshal(e) }

// simplify turns any Go value into the types that Unmarshal returns. Struct
// fields are named by their msgpack tags, or else their json tags.
func simplify(v any) (any, error) {
	var buf bytes.Buffer
	enc := msgpack.NewEncoder(&buf)
	enc.SetCustomStructTag("json")
	if err := enc.Encode(v); err != nil {
		return nil, err
	}
	plain, err := Unmarshal(buf.Bytes())
	sortMaps(plain)
	return plain, err
}

// sortMaps removes the chance order in which Go's maps were written.
func sortMaps(v any) {
	switch v := v.(type) {
	case Tuple:
		sortMaps([]any(v))
	case []any:
		for _, item := range v {
			sortMaps(item)
		}
	case map[string]any:
		for _, item := range v {
			sortMaps(item)
		}
	case Map:
		for _, p := range v {
			sortMaps(p.Key)
			sortMaps(p.Value)
		}
		v.sort()
	}
}

// Convert fills what out points to from a decoded value. Tuples count as lists.
func Convert(v, out any) error {
	if convert(encoder{flatten: true}, v, out) == nil {
		return nil
	}
	// Marshal widens a float32, and the library will not narrow it again.
	return convert(encoder{flatten: true, narrow: true}, v, out)
}

func convert(e encoder, v, out any) (err error) {
	b, err := e.append(nil, v)
	if err != nil {
		return err
	}
	// The library panics when a peer's map has a key that out cannot hash.
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("cannot decode into %T: %v", out, p)
		}
	}()
	dec := msgpack.NewDecoder(bytes.NewReader(b))
	dec.SetCustomStructTag("json")
	return dec.Decode(out)
}

// appendSafely writes an extension for the library. Asked for a map, that looks
// inside any extension, and allocates for whatever counts it finds there. So data
// that opens like a map, or like a nil one, must have been checked as a value.
func (e encoder) appendSafely(b []byte, x Extension) ([]byte, error) {
	if x.Type == extTime && (len(x.Data) == 4 || len(x.Data) == 8) {
		// Only a time's longest form never opens like that.
		n := binary.BigEndian.Uint64(append(make([]byte, 8-len(x.Data), 8), x.Data...))
		x.Data = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(nil, uint32(n>>34)), n&(1<<34-1))
	}
	if len(x.Data) > 0 {
		if k, _, _ := layout(x.Data[0]); k == kindMap || k == kindNil {
			inside, err := Unmarshal(x.Data)
			if e.depth++; err == nil {
				x.Data, err = e.appendAll(nil, inside)
			}
			if err != nil {
				return nil, fmt.Errorf("extension %d: %w", x.Type, err)
			}
		}
	}
	return appendExtension(b, x.Type, x.Data), nil
}
