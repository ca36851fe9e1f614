package dht

import (
	"bytes"
	"math"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/pack"
	"github.com/hypha-host/hypha/host/dht/internal/storage"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// records is what a node holds: as a replica, which is a promise, and in its
// cache, which is not.
type records struct {
	mu      sync.RWMutex
	replica *storage.Store
	cache   *storage.Store
}

func newRecords(l Limits, cacheBytes int) *records {
	replica := storage.Limits{SubkeysPerKey: l.SubkeysPerKey, BytesPerKey: l.BytesPerKey, BytesPerWriter: l.BytesPerWriter, Bytes: l.Bytes}
	// A quota would have the cache refuse this node's own records, where it should make room.
	cache := replica
	cache.Bytes, cache.BytesPerWriter, cache.Evict = cacheBytes, math.MaxInt, true
	return &records{replica: storage.New(replica), cache: storage.New(cache)}
}

func (r *records) put(c *candidate, cache bool, writer peer.ID, now float64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if cache {
		return storageRefusal(r.cache.Put(c.id, c.Record, string(writer), now))
	}
	return storageRefusal(r.replica.Put(c.id, c.Record, string(writer), now))
}

// get merges the replica with the cache, and reports whether the cache took part.
func (r *records) get(id ID, now float64) (held []storage.Record, cached bool) {
	r.mu.RLock()
	held = r.replica.Get(nil, id, now)
	replicated := len(held)
	held = r.cache.Get(held, id, now)
	r.mu.RUnlock()
	if replicated == 0 || replicated == len(held) {
		return held, replicated < len(held)
	}
	var u storage.Union
	for i, record := range held {
		cached = u.Add(record) && i >= replicated || cached
	}
	return u.Records(), cached
}

func (r *records) replicated(id ID, now float64) []storage.Record {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.replica.Get(nil, id, now)
}

func (r *records) replicatedKeys() []ID {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.replica.Keys()
}

func (r *records) uncache(id ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cache.Delete(id)
}

func (r *records) expire(now float64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.replica.Expire(now)
	r.cache.Expire(now)
}

func (r *records) stats() Stats {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return Stats{Records: r.replica.Len(), Bytes: r.replica.Bytes(), CachedRecords: r.cache.Len()}
}

// plainSubkey, MessagePack's nil, stands for no subkey on the wire.
var plainSubkey = []byte{0xc0}

// maxSubkeysRead bounds a dictionary from a peer, whose limits may exceed ours.
const maxSubkeysRead = 1 << 16

// encodeValue puts what a key holds into a find result.
func encodeValue(result *wire.FindResult, held []storage.Record) {
	if len(held[0].Subkey) == 0 {
		result.Kind, result.Value, result.Expiration = wire.FindResult_PLAIN, held[0].Value, held[0].Expires
		return
	}
	items := make([]pack.Item, len(held))
	for i, r := range held {
		items[i] = pack.Item{Subkey: r.Subkey, Value: r.Value, Expires: r.Expires}
	}
	result.Kind = wire.FindResult_DICTIONARY
	result.Value, result.Expiration = pack.MarshalDictionary(items)
}

// decodeValue undoes encodeValue. A malformed result holds nothing.
func decodeValue(result *wire.FindResult) []storage.Record {
	switch result.Kind {
	case wire.FindResult_PLAIN:
		return []storage.Record{{Value: result.Value, Expires: result.Expiration}}
	case wire.FindResult_DICTIONARY:
		held, _ := decodeDictionary(result.Value, maxSubkeysRead)
		return held
	}
	return nil
}

func decodeDictionary(value []byte, limit int) ([]storage.Record, error) {
	items, err := pack.UnmarshalDictionary(value, limit)
	held := make([]storage.Record, 0, len(items))
	for _, item := range items {
		if !bytes.Equal(item.Subkey, plainSubkey) {
			held = append(held, storage.Record{Subkey: item.Subkey, Value: item.Value, Expires: item.Expires})
		}
	}
	return held, err
}
