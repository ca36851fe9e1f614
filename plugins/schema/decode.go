package schema

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

const maxDepth = 64

// decode turns a peer's MessagePack into JSON's types. Unlike the library's
// own decoding, it bounds nesting and allocates nothing on a length's word.
func decode(data []byte) (any, error) {
	r := bytes.NewReader(data)
	value, err := decodeValue(msgpack.NewDecoder(r), r, 0)
	if err == nil && r.Len() > 0 {
		err = errors.New("more follows the first value")
	}
	if err != nil {
		return nil, fmt.Errorf("it is not MessagePack that JSON could hold: %w", err)
	}
	return value, nil
}

func decodeValue(d *msgpack.Decoder, r *bytes.Reader, depth int) (any, error) {
	c, err := d.PeekCode()
	switch {
	case err != nil:
		return nil, err
	case depth > maxDepth:
		return nil, fmt.Errorf("it is nested over %d deep", maxDepth)
	case msgpcode.IsFixedArray(c) || c == msgpcode.Array16 || c == msgpcode.Array32:
		return decodeArray(d, r, depth)
	case msgpcode.IsFixedMap(c) || c == msgpcode.Map16 || c == msgpcode.Map32:
		return decodeMap(d, r, depth)
	case msgpcode.IsString(c) || msgpcode.IsBin(c):
		n, err := d.DecodeBytesLen()
		if err != nil || n > r.Len() {
			return nil, errors.New("a string is cut short")
		}
		text := make([]byte, n)
		err = d.ReadFull(text)
		return string(text), err
	case msgpcode.IsExt(c):
		return nil, errors.New("it holds an extension type")
	}
	value, err := d.DecodeInterfaceLoose()
	if f, ok := value.(float64); ok && (math.IsNaN(f) || math.IsInf(f, 0)) {
		return nil, fmt.Errorf("it holds %v", f)
	}
	return value, err
}

func decodeArray(d *msgpack.Decoder, r *bytes.Reader, depth int) (any, error) {
	items := []any{}
	n, err := d.DecodeArrayLen()
	for ; n > 0 && err == nil; n-- {
		var item any
		item, err = decodeValue(d, r, depth+1)
		items = append(items, item)
	}
	return items, err
}

func decodeMap(d *msgpack.Decoder, r *bytes.Reader, depth int) (any, error) {
	fields := map[string]any{}
	n, err := d.DecodeMapLen()
	for ; n > 0 && err == nil; n-- {
		var key any
		if key, err = decodeValue(d, r, depth+1); err != nil {
			break
		}
		name, ok := key.(string)
		if _, repeated := fields[name]; !ok || repeated {
			return nil, errors.New("a map's keys are not distinct strings")
		}
		fields[name], err = decodeValue(d, r, depth+1)
	}
	return fields, err
}
