// Package routing is Kademlia's routing table, and the blacklist beside it.
// Both are pure state machines: no I/O, no goroutines and no clock.
package routing

import (
	"crypto/sha1"
	"encoding/binary"
	"encoding/hex"
	"hash/fnv"

	"github.com/libp2p/go-libp2p/core/peer"
)

// ID is a point in the space that nodes and keys share. Package dht exports it,
// so an exported method here is part of that API.
type ID [sha1.Size]byte

// Hash returns the id of an encoded key.
func Hash(b []byte) ID { return sha1.Sum(b) }

// ParseID reports false if b has the wrong length.
func ParseID(b []byte) (ID, bool) {
	if len(b) != len(ID{}) {
		return ID{}, false
	}
	return ID(b), true
}

// String returns the id in hexadecimal.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Compare orders a and b by their XOR distance from target.
func Compare(target, a, b *ID) int {
	for i := range target {
		if a[i] != b[i] {
			return int(a[i]^target[i]) - int(b[i]^target[i])
		}
	}
	return 0
}

// Distance returns the leading 64 bits of the distance between a and b, which
// nearly always settle an ordering.
func Distance(a, b *ID) uint64 {
	return binary.BigEndian.Uint64(a[:]) ^ binary.BigEndian.Uint64(b[:])
}

// Fingerprint stands for id on the wire. A prefix would not do, because ids
// that users choose may share one.
func Fingerprint(id *ID) uint64 {
	h := fnv.New64a()
	_, _ = h.Write(id[:]) // a hash never fails
	return h.Sum64()
}

func (id *ID) bit(i int) byte { return id[i/8] >> (7 - i%8) & 1 }

func (id *ID) setBit(i int, bit byte) {
	id[i/8] = id[i/8]&^(1<<(7-i%8)) | bit<<(7-i%8)
}

// Contact is a node and the way to it. One that a Table has been given, or has
// returned, is never modified.
type Contact struct {
	ID    ID
	Peer  peer.ID
	Epoch uint64 // changes when the node restarts
	Addrs []byte // opaque here
}
