package dht

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/storage"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// message is a request or a response. Each says which node sent it.
type message interface {
	wire.Message
	GetNode() *wire.Node
}

// A call takes several times its size while it is worked on, so only this many
// are at once. A ping is small, and may wait for the network.
const maxStores, maxFinds = 16, 32

func (d *DHT) serve(ctx context.Context, method string, in carrier.Message) (_ []byte, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			d.panics.Add(1)
			d.log.Error("a call failed on a bug; please report it", "call", method, "panic", fmt.Sprint(cause), "stack", string(debug.Stack()))
			err = errors.New("the call failed on a bug in this node; its log has the details")
		}
	}()
	if err := d.admitCall(in.From); err != nil {
		return nil, err
	}
	if turns := d.turns[method]; turns != nil {
		select {
		case turns <- struct{}{}:
			defer func() { <-turns }()
		case <-ctx.Done():
			return nil, ErrClosed
		}
	}
	switch method {
	case wire.Ping:
		return handle(ctx, d, in, new(wire.PingRequest), d.servePing)
	case wire.Store:
		return handle(ctx, d, in, new(wire.StoreRequest), d.serveStore)
	case wire.Find:
		return handle(ctx, d, in, new(wire.FindRequest), d.serveFind)
	}
	return nil, fmt.Errorf("unknown method %q", printable(method))
}

func handle[Request, Response message](ctx context.Context, d *DHT, in carrier.Message, request Request,
	serve func(context.Context, peer.ID, Request) (Response, error),
) ([]byte, error) {
	proof, err := d.unseal(ctx, Message{Peer: in.From}, in.Body, request)
	if err != nil {
		return nil, err
	}
	d.heard(in, request)
	response, err := serve(ctx, in.From, request)
	if err != nil {
		return nil, err
	}
	sealed, _, err := d.seal(ctx, Message{Peer: in.From, Response: true, RequestProof: proof}, response)
	return sealed, err
}

func (d *DHT) servePing(_ context.Context, from peer.ID, request *wire.PingRequest) (*wire.PingResponse, error) {
	response := &wire.PingResponse{Node: d.node()}
	if id, ok := routing.ParseID(request.Node.GetId()); ok && request.Validate {
		// Outside the cap on calls, or two nodes could each wait for the other.
		holder, err := d.exchange(&routing.Contact{Peer: from}, wire.Ping, &wire.PingRequest{Node: d.node()}, new(wire.PingResponse))
		response.Available = err == nil && holder != nil && *holder == id
	}
	response.Clock = d.seconds()
	return response, nil
}

func (d *DHT) serveStore(ctx context.Context, from peer.ID, request *wire.StoreRequest) (*wire.StoreResponse, error) {
	if !d.serving() {
		return nil, errors.New("this host holds no records, because others cannot reach it directly")
	}
	if err := checkStore(request); err != nil {
		return nil, err
	}
	n := len(request.Keys)
	response := &wire.StoreResponse{Node: d.node(), Stored: slices.Repeat([]bool{true}, n)}
	// hivemind hands over all its records in one call, and drops a peer that refuses it.
	for first := 0; first < n; first += d.limits.KeysPerCall {
		batch := d.unpackStore(request, first, min(first+d.limits.KeysPerCall, n))
		d.vet(ctx, from, batch)
		now := d.seconds()
		for i := range batch {
			c := &batch[i]
			if c.err == nil {
				c.err = d.records.put(c, c.cache, from, now)
			}
			if c.err != nil && response.Stored[c.index] {
				if response.Stored[c.index] = false; len(response.Refusals) < maxReasons {
					response.Refusals = append(response.Refusals, encodeRefusal(c.index, c.err))
				}
			}
		}
	}
	return response, nil
}

// maxReasons is as many refusals as fit a response with their reasons.
const maxReasons = maxPayload / maxReason

func checkStore(r *wire.StoreRequest) error {
	n := len(r.Keys)
	if len(r.Subkeys) != n || len(r.Values) != n || len(r.Expirations) != n || len(r.InCache) != n || len(r.Names) != n && len(r.Names) != 0 {
		return errors.New("the lists of the store request differ in length")
	}
	if slices.ContainsFunc(r.Keys, func(key []byte) bool { return len(key) != len(ID{}) }) {
		return errKeyID
	}
	return nil
}

// unpackStore returns at least one candidate for each key in a range that is not
// an empty dictionary, with the limits applied.
func (d *DHT) unpackStore(r *wire.StoreRequest, first, end int) []candidate {
	batch := make([]candidate, 0, end-first)
	subkeysLeft := d.limits.SubkeysPerKey * 4 // over all of the range's dictionaries
	for i := first; i < end; i++ {
		id := ID(r.Keys[i])
		held := []storage.Record{{Subkey: r.Subkeys[i], Value: r.Values[i], Expires: r.Expirations[i]}}
		if bytes.Equal(r.Subkeys[i], plainSubkey) {
			held[0].Subkey = nil
		} else if len(r.Subkeys[i]) == 0 {
			var err error
			if held, err = decodeDictionary(r.Values[i], subkeysLeft); err != nil {
				batch = append(batch, candidate{index: i, err: &refusal{ErrInvalid, err}})
			}
			subkeysLeft -= len(held)
		}
		for _, record := range held {
			c := candidate{Record: record, id: id, index: i, cache: r.InCache[i]}
			if len(r.Names) > 0 {
				c.Name = r.Names[i]
			}
			c.err = d.admit(&c)
			batch = append(batch, c)
		}
	}
	return batch
}

var errKeyID = errors.New("a key id must be 20 bytes")

func (d *DHT) serveFind(_ context.Context, from peer.ID, request *wire.FindRequest) (*wire.FindResponse, error) {
	if err := d.admitKeys(len(request.Keys)); err != nil {
		return nil, err
	}
	ids := make([]ID, len(request.Keys))
	results := make([]wire.FindResult, len(ids))
	response := &wire.FindResponse{Node: d.node(), Results: make([]*wire.FindResult, len(ids))}
	now, size := d.seconds(), 0
	for i, raw := range request.Keys {
		var ok bool
		if ids[i], ok = routing.ParseID(raw); !ok {
			return nil, errKeyID
		}
		result := &results[i]
		response.Results[i] = result
		if request.OmitValues {
			continue
		}
		if size > maxPayload {
			result.Deferred = true
		} else if held, _ := d.records.get(ids[i], now); len(held) > 0 {
			encodeValue(result, held)
			first := size == 0
			if size += len(result.Value); size > maxPayload && !first {
				*result = wire.FindResult{Deferred: true}
			}
		}
	}
	d.addNeighbours(response, request, ids, from)
	return response, nil
}

// maxKnown bounds the neighbours that a caller may ask to have left out.
const maxKnown = 64

func (d *DHT) addNeighbours(response *wire.FindResponse, request *wire.FindRequest, ids []ID, caller peer.ID) {
	known := request.Known[:min(len(request.Known), maxKnown)]
	d.mu.Lock()
	defer d.mu.Unlock()
	k := min(d.bucketSize, d.table.Len())
	nearest := make([]*routing.Contact, 0, 2*k)
	news := max(k-len(known), 0) // for each key, at a guess
	numbers := make(map[*routing.Contact]uint32, news)
	indices := make([]uint32, 0, news*len(ids))
	peerIDs := make([]byte, 0, 40*news) // one allocation for them all
	response.NodeIds, response.PeerIds, response.Addrs = make([][]byte, 0, news), make([][]byte, 0, news), make([][]byte, 0, news)
	for i, result := range response.Results {
		start := len(indices)
		for _, c := range d.table.Nearest(nearest, &ids[i], k, caller) {
			if len(known) > 0 && slices.Contains(known, routing.Fingerprint(&c.ID)) {
				continue
			}
			if !request.Compact {
				result.NodeIds, result.PeerIds = append(result.NodeIds, c.ID[:]), append(result.PeerIds, []byte(c.Peer))
				continue
			}
			n, ok := numbers[c]
			if !ok {
				n = uint32(len(numbers))
				numbers[c] = n
				response.NodeIds = append(response.NodeIds, c.ID[:])
				peerIDs = append(peerIDs, c.Peer...)
				response.PeerIds = append(response.PeerIds, peerIDs[len(peerIDs)-len(c.Peer):])
				response.Addrs = append(response.Addrs, c.Addrs)
			}
			indices = append(indices, n)
		}
		result.Nearest = indices[start:]
	}
}
