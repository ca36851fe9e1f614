// Package routing is Kademlia's routing table, and the blacklist beside it.
// Both are pure state machines: no I/O, no goroutines and no clock.
package routing

import (
	"crypto/sha1"
	"encoding/binary"
	"encoding/hex"

	"github.com/libp2p/go-libp2p/core/peer"
)

// ID is a point in the space that nodes and keys share.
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

// Compare orders a and b by their XOR distance from id.
func (id *ID) Compare(a, b *ID) int {
	for i := range id {
		if a[i] != b[i] {
			return int(a[i]^id[i]) - int(b[i]^id[i])
		}
	}
	return 0
}

// Distance returns the leading 64 bits of the distance to other, which nearly
// always settle an ordering.
func (id *ID) Distance(other *ID) uint64 {
	return binary.BigEndian.Uint64(id[:]) ^ binary.BigEndian.Uint64(other[:])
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
