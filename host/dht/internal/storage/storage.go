// Package storage holds a node's records until they expire. It is a pure state
// machine: times, in Unix seconds, are arguments.
package storage

import (
	"bytes"
	"container/heap"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

// The reasons why Put refuses a record.
var (
	ErrSuperseded = errors.New("a value with a later expiration is held")
	ErrTied       = errors.New("a value with the same expiration is held")
	ErrOwned      = errors.New("the key holds owned subkeys, which a plain value cannot replace")
	ErrExpired    = errors.New("the record has expired")
	ErrFull       = errors.New("storage limit reached")
)

// Overhead is what a record is charged beyond its own bytes.
const Overhead = 224

// Record is a plain value, or one subkey of a dictionary.
type Record struct {
	Name    []byte // what the key's id is the hash of, if known
	Subkey  []byte // empty for a plain value
	Value   []byte
	Expires float64
	Owned   bool
}

// Limits bound a Store.
type Limits struct {
	SubkeysPerKey  int
	BytesPerKey    int
	BytesPerWriter int
	Bytes          int
	// Evict makes a cache: when Bytes is reached, the records nearest to
	// expiry make room. Otherwise a live record is never dropped for room.
	Evict bool
}

// Store maps each key to one plain record, or to subkeys in byte order.
type Store struct {
	limits   Limits
	keys     map[routing.ID][]*entry
	peak     int // of len(keys), since the map was made
	queue    expiryQueue
	accounts map[string]*account
	bytes    int
}

// entry is laid out for size: a node may hold millions.
type entry struct {
	data      []byte // name, subkey and value
	expires   float64
	writer    *account
	id        routing.ID
	position  int32 // in the queue
	nameEnd   uint32
	subkeyEnd uint32
	owned     bool
}

type account struct {
	name  string
	bytes int
}

func (e *entry) subkey() []byte { return e.data[e.nameEnd:e.subkeyEnd:e.subkeyEnd] }
func (e *entry) plain() bool    { return e.nameEnd == e.subkeyEnd }
func (e *entry) size() int      { return len(e.data) + Overhead }

// New returns an empty store.
func New(limits Limits) *Store {
	return &Store{limits: limits, keys: map[routing.ID][]*entry{}, accounts: map[string]*account{}}
}

// Len counts records.
func (s *Store) Len() int { return len(s.queue) }

// Bytes is what the records are charged in all.
func (s *Store) Bytes() int { return s.bytes }

// Keys lists the keys held, in no order.
func (s *Store) Keys() []routing.ID {
	return slices.AppendSeq(make([]routing.ID, 0, len(s.keys)), maps.Keys(s.keys))
}

// Get appends a key's live records to dst. Their bytes must not be modified.
func (s *Store) Get(dst []Record, id routing.ID, now float64) []Record {
	for _, e := range s.keys[id] {
		if e.expires > now {
			dst = append(dst, Record{e.data[:e.nameEnd:e.nameEnd], e.subkey(), e.data[e.subkeyEnd:], e.expires, e.owned})
		}
	}
	return dst
}

// Put copies r in and charges it to writer. A refusal changes nothing.
func (s *Store) Put(id routing.ID, r Record, writer string, now float64) error {
	s.Expire(now)
	if !(r.Expires > now) {
		return ErrExpired
	}
	held := s.keys[id]
	replaced := rivals(held, r.Subkey)
	if err := contest(r, replaced); err != nil {
		return err
	}
	size := len(r.Name) + len(r.Subkey) + len(r.Value) + Overhead
	if err := s.admit(size, writer, held, replaced); err != nil {
		return err
	}
	for _, e := range slices.Backward(slices.Clone(replaced)) {
		s.remove(e)
	}
	for s.bytes+size > s.limits.Bytes { // only in a cache
		s.remove(s.queue[0])
	}
	s.insert(id, r, writer)
	return nil
}

// rivals returns the entries that a record with this subkey would replace.
func rivals(held []*entry, subkey []byte) []*entry {
	if len(subkey) == 0 || len(held) == 1 && held[0].plain() {
		return held
	}
	if i, ok := search(held, subkey); ok {
		return held[i : i+1]
	}
	return nil
}

// contest lets the later expiration win, except that an owned subkey outranks
// a plain value: otherwise anyone could erase or block what only an owner may write.
func contest(r Record, rivals []*entry) (err error) {
	for _, e := range rivals {
		switch {
		case r.Owned && e.plain():
		case e.owned && len(r.Subkey) == 0:
			return ErrOwned
		case e.expires > r.Expires:
			err = ErrSuperseded
		case e.expires == r.Expires && err == nil:
			err = ErrTied
		}
	}
	return err
}

func (s *Store) admit(size int, writer string, held, replaced []*entry) error {
	inKey, inAll, byWriter := size, s.bytes+size, size
	for _, e := range held {
		inKey += e.size()
	}
	account := s.accounts[writer]
	if account != nil {
		byWriter += account.bytes
	}
	for _, e := range replaced {
		inKey -= e.size()
		inAll -= e.size()
		if e.writer == account {
			byWriter -= e.size()
		}
	}
	switch l := s.limits; {
	case len(held)-len(replaced) >= l.SubkeysPerKey:
		return fmt.Errorf("%w: a key may have %d subkeys", ErrFull, l.SubkeysPerKey)
	case inKey > l.BytesPerKey:
		return fmt.Errorf("%w: a key may hold %d bytes", ErrFull, l.BytesPerKey)
	case byWriter > l.BytesPerWriter:
		return fmt.Errorf("%w: a writer may hold %d bytes on a node", ErrFull, l.BytesPerWriter)
	case size > l.Bytes || inAll > l.Bytes && !l.Evict:
		return fmt.Errorf("%w: a node may hold %d bytes in all", ErrFull, l.Bytes)
	}
	return nil
}

func search(held []*entry, subkey []byte) (int, bool) {
	return slices.BinarySearchFunc(held, subkey, func(e *entry, subkey []byte) int { return bytes.Compare(e.subkey(), subkey) })
}

func (s *Store) insert(id routing.ID, r Record, writer string) {
	a := s.accounts[writer]
	if a == nil {
		a = &account{name: writer}
		s.accounts[writer] = a
	}
	e := &entry{
		data: slices.Clip(slices.Concat(r.Name, r.Subkey, r.Value)), expires: r.Expires, writer: a, id: id,
		nameEnd: uint32(len(r.Name)), subkeyEnd: uint32(len(r.Name) + len(r.Subkey)), owned: r.Owned,
	}
	held := s.keys[id]
	i, _ := search(held, r.Subkey)
	s.keys[id] = slices.Insert(held, i, e)
	s.peak = max(s.peak, len(s.keys))
	heap.Push(&s.queue, e)
	a.bytes += e.size()
	s.bytes += e.size()
}

func (s *Store) remove(e *entry) {
	if held := s.keys[e.id]; len(held) == 1 {
		delete(s.keys, e.id)
	} else {
		i, _ := search(held, e.subkey())
		s.keys[e.id] = slices.Delete(held, i, i+1)
	}
	heap.Remove(&s.queue, int(e.position))
	s.bytes -= e.size()
	if e.writer.bytes -= e.size(); e.writer.bytes == 0 {
		delete(s.accounts, e.writer.name)
	}
}

// Delete drops a key's records.
func (s *Store) Delete(id routing.ID) {
	for held := s.keys[id]; len(held) > 0; held = s.keys[id] {
		s.remove(held[len(held)-1])
	}
}

// Expire frees the records whose time has come.
func (s *Store) Expire(now float64) {
	for len(s.queue) > 0 && s.queue[0].expires <= now {
		s.remove(s.queue[0])
	}
	// Neither a map nor a slice gives memory back by itself.
	if s.peak > 1024 && len(s.keys) < s.peak/4 {
		keys := make(map[routing.ID][]*entry, len(s.keys))
		maps.Copy(keys, s.keys)
		s.keys, s.peak, s.queue = keys, len(keys), append(expiryQueue(nil), s.queue...)
	}
}

// expiryQueue is a heap, soonest first.
type expiryQueue []*entry

func (q expiryQueue) Len() int           { return len(q) }
func (q expiryQueue) Less(i, j int) bool { return q[i].expires < q[j].expires }

func (q expiryQueue) Swap(i, j int) {
	q[i], q[j] = q[j], q[i]
	q[i].position, q[j].position = int32(i), int32(j)
}

func (q *expiryQueue) Push(x any) {
	e := x.(*entry)
	e.position = int32(len(*q))
	*q = append(*q, e)
}

func (q *expiryQueue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	(*q)[last], *q = nil, (*q)[:last]
	return e
}
