// Package wire holds hivemind's DHT messages, with our extensions.
package wire

//go:generate buf generate

import (
	"encoding/binary"
	"fmt"

	protobuf "github.com/aperturerobotics/protobuf-go-lite"
)

// The methods, which are also the protocol ids of hivemind's carrier.
const (
	Ping  = "DHTProtocol.rpc_ping"
	Store = "DHTProtocol.rpc_store"
	Find  = "DHTProtocol.rpc_find"
)

// MaxSize bounds an envelope, in bytes.
const MaxSize = 4 << 20

// maxFields bounds a message's own fields. An empty one takes two bytes on
// the wire and a hundred once decoded.
const maxFields = 1 << 15

// maxStoreFields is for a message full of the smallest records, since hivemind
// hands over all that it holds in one call. A store's fields decode to 24 bytes.
const maxStoreFields = 1 << 19

// Message is any message of this package.
type Message interface {
	MarshalVT() ([]byte, error)
	UnmarshalVTUnsafe([]byte) error
}

// Unmarshal decodes b into m, which then shares b's memory.
func Unmarshal(b []byte, m Message) error {
	limit := maxFields
	if _, store := m.(*StoreRequest); store {
		limit = maxStoreFields
	}
	if len(b) > 2*limit {
		for rest, fields := b, 0; len(rest) > 0; fields++ {
			n, err := protobuf.Skip(rest)
			if err != nil || n > len(rest) {
				break // the decoder names the fault
			}
			if fields == limit {
				return fmt.Errorf("message has over %d fields", limit)
			}
			rest = rest[n:]
		}
	}
	if err := m.UnmarshalVTUnsafe(b); err != nil {
		return fmt.Errorf("malformed message: %w", err)
	}
	return nil
}

// proofTag opens field 1, length-delimited.
const proofTag = 1<<3 | 2

// Attach puts an authorizer's proof in front of a message.
func Attach(proof, body []byte) []byte {
	return append(AppendChunk([]byte{proofTag}, proof), body...)
}

// Detach undoes Attach. A message without a proof is all body.
func Detach(message []byte) (proof, body []byte) {
	if len(message) > 0 && message[0] == proofTag {
		if proof, body, ok := CutChunk(message[1:]); ok {
			return proof, body
		}
	}
	return nil, message
}

// AppendChunk appends chunk, prefixed with its length.
func AppendChunk(b, chunk []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(len(chunk))), chunk...)
}

// CutChunk undoes AppendChunk.
func CutChunk(b []byte) (chunk, rest []byte, ok bool) {
	size, n := binary.Uvarint(b)
	if n <= 0 || size > uint64(len(b)-n) {
		return nil, nil, false
	}
	return b[n : n+int(size)], b[n+int(size):], true
}
