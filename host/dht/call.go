package dht

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// call makes one call, within the cap on those in flight. It returns the id
// under which the callee holds records, or nil if it holds none.
//
// A call takes no context. It runs until it is answered or times out even if its
// search has ended, because that is how dead peers are found.
func (d *DHT) call(to *routing.Contact, method string, request, response message) (holder *ID, err error) {
	select {
	case d.calls <- struct{}{}:
		defer func() { <-d.calls }()
		return d.exchange(to, method, request, response)
	case <-d.group.Context().Done():
		return nil, ErrClosed
	}
}

func (d *DHT) exchange(to *routing.Contact, method string, request, response message) (holder *ID, err error) {
	ctx := d.group.Context()
	sealed, proof, err := d.seal(ctx, Message{Peer: to.Peer}, request)
	if err != nil {
		return nil, &refusal{ErrRefused, err}
	}
	start, dialled := time.Now(), false
	reply, err := d.carrier.Call(to.Peer, method, sealed, func() {
		dialled = true
		d.learnAddrs(to)
		if method != wire.Ping {
			d.dialled.Add(to.Peer, struct{}{})
		}
	})
	if text, ok := errors.AsType[carrier.Refusal](err); ok {
		r := &wire.Refusal{Text: string(text)}
		if strings.HasPrefix(r.Text, limitPrefix) {
			r.Cause = wire.Refusal_LIMIT
		}
		return nil, decodeRefusal(to.Peer, r)
	}
	if err == nil {
		_, err = d.unseal(ctx, Message{Peer: to.Peer, Response: true, RequestProof: proof}, reply.Body, response)
	}
	if err != nil {
		if ctx.Err() != nil {
			return nil, ErrClosed
		}
		d.lost(to.Peer, err)
		return nil, fmt.Errorf("peer %s: %w", to.Peer, err)
	}
	if method == wire.Find && !dialled {
		// Racing updates may lose a sample, which an average can spare.
		old := d.roundTrip.Load()
		d.roundTrip.Store(old + (int64(time.Since(start))-old)/8)
	}
	return d.heard(reply, response), nil
}

// refused tells an answer of no from no answer.
func refused(err error) bool {
	_, ok := errors.AsType[*refusal](err)
	return ok
}

// patience is how long a search waits for a call before it works around it.
func (d *DHT) patience() time.Duration {
	return min(max(4*time.Duration(d.roundTrip.Load()), 50*time.Millisecond), d.timeout/4)
}

// ping returns the callee's response, and by how much our clock is ahead of it.
func (d *DHT) ping(to *routing.Contact, callBack bool) (*wire.PingResponse, time.Duration, error) {
	response := new(wire.PingResponse)
	sent := d.clock()
	if _, err := d.call(to, wire.Ping, &wire.PingRequest{Node: d.node(), Validate: callBack}, response); err != nil {
		return nil, 0, err
	}
	if response.Clock == 0 {
		return response, 0, nil
	}
	offset := leastOffset(sent, toTime(response.Clock), d.clock())
	d.compareClocks(to.Peer, offset)
	return response, offset, nil
}

// find returns a result for each key. The response is nil after an error.
func (d *DHT) find(to *routing.Contact, request *wire.FindRequest) (response *wire.FindResponse, holder *ID, err error) {
	response = new(wire.FindResponse)
	if holder, err = d.call(to, wire.Find, request, response); err != nil {
		return nil, nil, err
	}
	if len(response.Results) != len(request.Keys) {
		return nil, nil, fmt.Errorf("peer %s gave %d results for %d keys", to.Peer, len(response.Results), len(request.Keys))
	}
	// Deferred values are a suffix, and never the first, so this ends.
	if i := slices.IndexFunc(response.Results, (*wire.FindResult).GetDeferred); i > 0 {
		rest, _, err := d.find(to, &wire.FindRequest{Node: request.Node, Keys: request.Keys[i:], Compact: true})
		if err != nil {
			return nil, nil, err
		}
		for j, late := range rest.Results {
			r := response.Results[i+j]
			r.Kind, r.Value, r.Expiration = late.Kind, late.Value, late.Expiration
		}
	}
	return response, holder, nil
}

// send stores records on one peer, in as many calls as they need, and returns
// the outcome of each.
func (d *DHT) send(to *routing.Contact, batch []*candidate, cache bool) []error {
	errs := make([]error, 0, len(batch))
	for len(errs) < len(batch) {
		request, size := &wire.StoreRequest{Node: d.node()}, 0
		for _, c := range batch[len(errs):] {
			size += len(c.Name) + len(c.Subkey) + len(c.Value)
			if n := len(request.Keys); n == d.limits.KeysPerCall || n > 0 && size > maxPayload {
				break
			}
			subkey := c.Subkey
			if len(subkey) == 0 {
				subkey = plainSubkey
			}
			request.Keys = append(request.Keys, c.id[:])
			request.Names = append(request.Names, c.Name)
			request.Subkeys = append(request.Subkeys, subkey)
			request.Values = append(request.Values, c.Value)
			request.Expirations = append(request.Expirations, c.Expires)
			request.InCache = append(request.InCache, cache)
		}
		verdicts, err := d.store(to, request)
		if err != nil {
			return append(errs, slices.Repeat([]error{err}, len(batch)-len(errs))...)
		}
		errs = append(errs, verdicts...)
	}
	return errs
}

func (d *DHT) store(to *routing.Contact, request *wire.StoreRequest) ([]error, error) {
	response := new(wire.StoreResponse)
	if _, err := d.call(to, wire.Store, request, response); err != nil {
		return nil, err
	}
	if len(response.Stored) != len(request.Keys) {
		return nil, fmt.Errorf("peer %s gave %d verdicts on %d records", to.Peer, len(response.Stored), len(request.Keys))
	}
	verdicts := make([]error, len(request.Keys))
	for _, r := range response.Refusals {
		if int(r.Index) < len(verdicts) && !response.Stored[r.Index] {
			verdicts[r.Index] = decodeRefusal(to.Peer, r)
		}
	}
	for i, stored := range response.Stored {
		if !stored && verdicts[i] == nil {
			verdicts[i] = refuse(errUnexplained, "peer %s refused without a reason; it may hold a later value", to.Peer)
		}
	}
	return verdicts, nil
}
