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
	decoder := json.NewDecoder(bytes.NewReader(call.Value))
	decoder.UseNumber() // whole numbers stay integers, as they would for a peer in Python
	var value any
	if err := decoder.Decode(&value); err != nil {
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
