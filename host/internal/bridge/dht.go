package bridge

import (
	"bytes"
	"encoding/json"
	"net/http"
	"time"
)

const defaultTTL = 10 * time.Minute

type dhtCall struct {
	Key    string          `json:"key"`
	Subkey string          `json:"subkey"`
	Value  json.RawMessage `json:"value"`
	TTL    float64         `json:"ttl_seconds"`
	Latest bool            `json:"latest"`
}

func (b *Bridge) put(r *http.Request, call dhtCall) (any, error) {
	if call.Key == "" || call.Value == nil || call.TTL < 0 || call.TTL > 1e9 {
		return nil, refuse("bad_request", "give a key, a value, and a ttl_seconds above 0")
	}
	ttl := time.Duration(call.TTL * float64(time.Second))
	if ttl == 0 {
		ttl = defaultTTL
	}
	value, err := Value(call.Value)
	if err != nil {
		return nil, refuse("bad_request", "value: %v", err)
	}
	return nil, b.Job.Put(r.Context(), call.Key, call.Subkey, value, ttl)
}

func (b *Bridge) get(r *http.Request, call dhtCall) (any, error) {
	if call.Key == "" {
		return nil, refuse("bad_request", "give a key")
	}
	return b.Job.Get(r.Context(), call.Key, call.Latest)
}

// Value decodes JSON for the DHT. Whole numbers stay integers, as they would
// for a peer written in Python.
func Value(text json.RawMessage) (any, error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	var value any
	if err := decoder.Decode(&value); err != nil {
		return nil, err
	}
	return settleNumbers(value), nil
}

func settleNumbers(value any) any {
	switch v := value.(type) {
	case json.Number:
		if n, err := v.Int64(); err == nil {
			return n
		}
		f, _ := v.Float64() // out of range gives infinity, which MessagePack holds
		return f
	case []any:
		for i := range v {
			v[i] = settleNumbers(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = settleNumbers(v[key])
		}
	}
	return value
}
