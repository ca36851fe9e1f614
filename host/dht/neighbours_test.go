package dht

import (
	"fmt"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/beam"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

func contactAt(place byte) *routing.Contact {
	return &routing.Contact{ID: ID{19: place}, Peer: peer.ID(fmt.Sprint(place))}
}

// nodeKnowing returns a node without a host, which can plan and answer a find.
func nodeKnowing(places ...byte) *DHT {
	d := &DHT{
		config:  config{bucketSize: 3, beamSize: 3, limits: Limits{}.withDefaults(), clock: time.Now},
		records: newRecords(Limits{}, 0),
		table:   routing.NewTable(ID{}, 20, 5),
	}
	for _, place := range places {
		d.table.Seen(contactAt(place), time.Now())
	}
	return d
}

func TestAnAnswerLeavesOutOnlyTheNeighboursThatTheCallerHasMet(t *testing.T) {
	w := &walk{DHT: nodeKnowing(1), lookup: lookup{targets: []ID{{}}}}
	w.seed()
	hearsay, _ := w.beam.Learn(*contactAt(2))
	w.beam.Offer(0, hearsay)
	call := beam.Call{Node: hearsay, Targets: []int{0}}
	named := func() (places []byte) {
		response, err := nodeKnowing(1, 2, 3, 4).serveFind(t.Context(), "caller", w.request(call))
		ok(t, err)
		for _, i := range response.Results[0].Nearest {
			places = append(places, response.NodeIds[i][19])
		}
		return places
	}
	same(t, named(), []byte{2, 3})
	w.beam.Answered(call)
	same(t, named(), []byte{3})
}
