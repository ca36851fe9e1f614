package beam_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/storage"
)

var epoch = time.Unix(1e9, 0)

const replicas = 5

// network joins the routing table, the search and the store of many nodes with
// no I/O between them, so a seed replays exactly. A dead node has no table.
type network struct {
	k      int
	rng    *rand.Rand
	nodes  []*routing.Contact
	tables map[peer.ID]*routing.Table
	stores map[peer.ID]*storage.Store
}

func (n *network) find(to *routing.Contact, target *routing.ID) ([]*routing.Contact, bool) {
	if n.tables[to.Peer] == nil {
		return nil, false
	}
	return n.tables[to.Peer].Nearest(nil, target, n.k, ""), true
}

// lookup updates the tables at both ends of each call, as real nodes do.
func (n *network) lookup(from *routing.Contact, target routing.ID) (nearest []*routing.Contact, calls int) {
	table := n.tables[from.Peer]
	w := func(to *routing.Contact, target *routing.ID) ([]*routing.Contact, bool) {
		neighbours, ok := n.find(to, target)
		if ok {
			n.tables[to.Peer].Seen(from, epoch)
			table.Seen(to, epoch)
		} else {
			table.Remove(to.Peer)
		}
		return neighbours, ok
	}
	found, calls := drive(n.rng, w, table.Nearest(nil, &target, 2*n.k, ""), []routing.ID{target}, n.k, 4, 1)
	return found[0], calls
}

func (n *network) anyNode() *routing.Contact { return n.nodes[n.rng.IntN(len(n.nodes))] }

func (n *network) grow(size int) {
	for len(n.nodes) < size {
		c := newContact(fmt.Sprint(n.rng.Uint64()))
		n.tables[c.Peer] = routing.NewTable(c.ID, n.k, 5)
		n.stores[c.Peer] = storage.New(storage.Limits{SubkeysPerKey: 1, BytesPerKey: 1e9, BytesPerWriter: 1e9, Bytes: 1e9})
		if len(n.nodes) > 0 {
			n.tables[c.Peer].Seen(n.anyNode(), epoch)
			n.lookup(c, c.ID)
			for _, region := range n.tables[c.Peer].Regions() {
				n.lookup(c, region)
			}
		}
		n.nodes = append(n.nodes, c)
	}
}

// read looks up each key from a random node.
func (n *network) read(keys []routing.ID) (found int, callsEach float64) {
	for _, key := range keys {
		nearest, calls := n.lookup(n.anyNode(), key)
		callsEach += float64(calls) / float64(len(keys))
		if slices.ContainsFunc(nearest, func(c *routing.Contact) bool { return n.stores[c.Peer].Get(nil, key, 0) != nil }) {
			found++
		}
	}
	return found, callsEach
}

func TestAThousandNodesFindTheirKeysInLogarithmicCallsAndSurviveLosses(t *testing.T) {
	n := &network{k: 20, rng: rand.New(rand.NewPCG(1, 2)), tables: map[peer.ID]*routing.Table{}, stores: map[peer.ID]*storage.Store{}}
	keys := make([]routing.ID, 1000)
	for i := range keys {
		keys[i] = newContact(fmt.Sprint("key", i)).ID
	}
	var base float64
	for _, size := range []int{100, 300, 1000} {
		n.grow(size)
		_, calls := n.read(keys[:200])
		var estimate float64
		for _, c := range n.nodes {
			estimate += float64(n.tables[c.Peer].EstimateSize()) / float64(size)
		}
		t.Logf("%d nodes: %.1f calls a lookup, size estimated as %.0f", size, calls, estimate)
		if base == 0 {
			base = calls / math.Log(float64(size))
		}
		if limit := base * math.Log(float64(size)); calls > limit+1e-9 {
			t.Errorf("%d nodes: %.1f calls a lookup; the logarithm allows %.1f", size, calls, limit)
		}
		if math.Abs(estimate/float64(size)-1) > 0.25 {
			t.Errorf("%d nodes were estimated as %.0f", size, estimate)
		}
	}

	for _, key := range keys {
		nearest, _ := n.lookup(n.anyNode(), key)
		for _, c := range nearest[:replicas] {
			if err := n.stores[c.Peer].Put(key, storage.Record{Expires: 1}, "", 0); err != nil {
				t.Fatal(err)
			}
		}
	}
	if found, _ := n.read(keys); found != len(keys) {
		t.Errorf("found %d of %d keys", found, len(keys))
	}
	for _, dead := range n.nodes[:100] {
		delete(n.tables, dead.Peer)
	}
	n.nodes = n.nodes[100:]
	found, _ := n.read(keys)
	if t.Logf("after 10%% died: %d of %d keys", found, len(keys)); found*1000 < len(keys)*999 {
		t.Error("that is under 99.9%")
	}
}
