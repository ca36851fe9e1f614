package admin

import (
	"fmt"
	"net/http"
	"time"

	"github.com/hypha-host/hypha/host/dht"
)

// A Record is the body of the DHT's routes.
type Record struct {
	Key    string        `json:"key"`
	Subkey *string       `json:"subkey,omitempty"`
	Value  any           `json:"value"`
	TTL    time.Duration `json:"ttl,omitempty"`
	Owned  bool          `json:"owned,omitempty"`
	Latest bool          `json:"latest,omitempty"`
}

// Stored answers a put.
type Stored struct {
	Key     string    `json:"key"`
	Expires time.Time `json:"expires"`
}

func (a *API) put(r *http.Request, record Record) (any, error) {
	entry := dht.Entry{Key: record.Key, Value: record.Value, Expires: a.Catalog.Now().Add(record.TTL), Owned: record.Owned}
	if record.Subkey != nil {
		entry.Subkey = *record.Subkey
	}
	return Stored{record.Key, entry.Expires}, a.DHT.Store(r.Context(), entry)
}

func (a *API) get(r *http.Request, record Record) (any, error) {
	var options []dht.GetOption
	if record.Latest {
		options = append(options, dht.Latest())
	}
	result, err := a.DHT.Get(r.Context(), record.Key, options...)
	if err != nil {
		return nil, fmt.Errorf("%q: %w", record.Key, err)
	}
	return result, nil
}
