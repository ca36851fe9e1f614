package dht

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// An Authorizer decides who takes part. Its proofs travel in field 1 of each
// message, where hivemind's authorizers put theirs. A peer whose proof fails is
// neither served nor believed, and stays out of the routing table.
//
// It must be safe for concurrent use, and Verify should be quick.
type Authorizer interface {
	// Prove returns the proof to send with m.
	Prove(ctx context.Context, m Message) ([]byte, error)
	// Verify checks the proof that came with m, which is nil if none did.
	Verify(ctx context.Context, m Message, proof []byte) error
}

// Message is a request or a response, as an [Authorizer] sees it.
type Message struct {
	Peer     peer.ID // the other side, as libp2p authenticated it
	Response bool
	Body     []byte // the protobuf message without field 1
	// RequestProof, in a response, is the proof of the request that it answers.
	RequestProof []byte
}

// seal encodes content as the body of m, with a proof in front.
func (d *DHT) seal(ctx context.Context, m Message, content wire.Message) (sealed, proof []byte, err error) {
	if m.Body, err = content.MarshalVT(); err != nil || d.authorizer == nil {
		return m.Body, nil, err
	}
	if proof, err = d.authorizer.Prove(ctx, m); err != nil {
		return nil, nil, fmt.Errorf("authorizer: %w", err)
	}
	return wire.Attach(proof, m.Body), proof, nil
}

// unseal undoes seal.
func (d *DHT) unseal(ctx context.Context, m Message, sealed []byte, content wire.Message) (proof []byte, err error) {
	proof, m.Body = wire.Detach(sealed)
	if d.authorizer != nil {
		if err := d.authorizer.Verify(ctx, m, proof); err != nil {
			return nil, refuse(ErrRefused, "not authorized: %w", err)
		}
	}
	return proof, wire.Unmarshal(m.Body, content)
}
