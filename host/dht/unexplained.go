package dht

import (
	"bytes"
	"errors"
	"slices"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// explain reads back what a peer holds under the keys that it refused without a
// reason, as hivemind's do. If that is later, readers will see it, and the store
// has failed whoever else accepted it.
func (d *DHT) explain(to *routing.Contact, batch []*candidate, errs []error) {
	var unexplained []int
	for i, err := range errs {
		if errors.Is(err, errUnexplained) {
			unexplained = append(unexplained, i)
		}
	}
	for chunk := range slices.Chunk(unexplained, d.keysPerCall) {
		request := &wire.FindRequest{Node: d.node(), Compact: true}
		for _, i := range chunk {
			request.Keys = append(request.Keys, batch[i].id[:])
		}
		response, _, err := d.find(to, request)
		if err != nil {
			return
		}
		for j, i := range chunk {
			if d.outlasts(to, response.Results[j], batch[i]) {
				errs[i] = refuse(ErrStale, "peer %s refused: it holds a later value; give a later expiration", to.Peer)
			}
		}
	}
}

// outlasts reports whether a reader would believe what was found rather than c.
func (d *DHT) outlasts(from *routing.Contact, found *wire.FindResult, c *candidate) bool {
	var rivals []candidate
	for _, held := range decodeValue(found) {
		rival := bytes.Equal(held.Subkey, c.Subkey) || len(c.Subkey) == 0 || len(held.Subkey) == 0 && c.owner == ""
		if held.Name = c.Name; rival && held.Expires > c.Expires {
			rivals = append(rivals, candidate{Record: held, id: c.id})
		}
	}
	d.vet(d.group.Context(), from.Peer, rivals)
	return slices.ContainsFunc(rivals, func(r candidate) bool { return r.err == nil })
}
