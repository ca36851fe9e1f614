package dht

import (
	"bytes"
	"math"
	"time"

	"github.com/hypha-host/hypha/host/dht/internal/pack"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

// Tuple is a Python tuple: a []any that is encoded apart from a list, and so is
// a different key.
type Tuple = pack.Tuple

// Map is how a map is read if one of its keys is not a string: a list of [Pair].
type Map = pack.Map

// Pair is an entry of a [Map], with the fields Key and Value.
type Pair = pack.Pair

// Extension is a MessagePack extension, with the fields Type, an int8, and Data.
type Extension = pack.Extension

// ID is the [20]byte that places a key or a node. Its String method gives it in
// hexadecimal. Given as a key, it stands for the key that hashes to it.
type ID = routing.ID

// KeyID returns the id of a key: the SHA-1 of its MessagePack, or if the key is
// a []byte, of those bytes.
func KeyID(k any) (ID, error) {
	parsed, err := parseKey(k)
	return parsed.id, err
}

// Unmarshal decodes MessagePack, such as [Record.Value], into what out points to.
func Unmarshal(data []byte, out any) error {
	v, err := pack.Unmarshal(data)
	if err != nil {
		return err
	}
	return decode(v, out)
}

func decode(v, out any) error {
	if p, ok := out.(*any); ok && p != nil {
		*p = v
		return nil
	}
	return pack.Convert(v, out)
}

type key struct {
	id   ID
	name []byte // what id is the hash of, if known
}

func parseKey(k any) (key, error) {
	switch k := k.(type) {
	case ID:
		return key{id: k}, nil
	case []byte:
		return key{routing.Hash(k), bytes.Clone(k)}, nil
	}
	name, err := pack.Marshal(k)
	if err != nil {
		return key{}, refuse(ErrInvalid, "key: %w", err)
	}
	return key{routing.Hash(name), name}, nil
}

// Times cross the wire as Unix seconds in a float64, which holds microseconds.
func toSeconds(t time.Time) float64 { return float64(t.Unix()) + float64(t.Nanosecond()/1e3)/1e6 }

// toTime clamps to the years that RFC 3339 can show: hivemind allows infinity.
func toTime(seconds float64) time.Time {
	const endOf9999 = 253402300799
	if !(seconds > 0) {
		seconds = 0
	}
	whole, fraction := math.Modf(min(seconds, endOf9999))
	return time.Unix(int64(whole), int64(math.Round(fraction*1e6))*1e3).UTC()
}

func (d *DHT) seconds() float64 { return toSeconds(d.clock()) }
