package beam_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"pgregory.net/rapid"

	"github.com/hypha-host/hypha/host/dht/internal/beam"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

func newContact(name string) *routing.Contact {
	return &routing.Contact{ID: routing.Hash([]byte(name)), Peer: peer.ID(name)}
}

// world answers calls. A dead node's ok is false.
type world func(to *routing.Contact, target *routing.ID) (neighbours []*routing.Contact, ok bool)

// drive runs a search whose calls return in a random order, some of them slowly.
func drive(rng *rand.Rand, w world, start []*routing.Contact, targets []routing.ID, width, workers, perCall int) (nearest [][]*routing.Contact, calls int) {
	s := beam.New(targets, width)
	offer := func(target int, contacts []*routing.Contact) {
		for _, c := range contacts {
			n, _ := s.Learn(*c)
			s.Offer(target, n)
		}
	}
	for target := range targets {
		offer(target, start)
	}
	nearest = make([][]*routing.Contact, len(targets))
	var flying []beam.Call
	for {
		finished, more := s.Finished()
		for _, target := range finished {
			if nearest[target] != nil {
				panic("a target finished twice")
			}
			nearest[target] = s.Nearest(target)
		}
		if !more {
			return nearest, calls
		}
		for len(flying) < workers {
			call, ok := s.Next(perCall)
			if !ok {
				break
			}
			flying = append(flying, call)
			calls++
		}
		i := rng.IntN(len(flying)) // panics if the search is stuck
		call := flying[i]
		if rng.IntN(20) == 0 {
			s.Slow(call.Node)
			continue
		}
		flying = slices.Delete(flying, i, i+1)
		alive := true
		for _, target := range call.Targets {
			var neighbours []*routing.Contact
			neighbours, alive = w(s.Contact(call.Node), &targets[target])
			offer(target, neighbours)
		}
		if alive {
			s.Answered(call)
		} else {
			s.Failed(call)
		}
	}
}

func closest(contacts []*routing.Contact, target *routing.ID, k int) []*routing.Contact {
	sorted := slices.SortedFunc(slices.Values(contacts), func(a, b *routing.Contact) int { return routing.Compare(target, &a.ID, &b.ID) })
	sorted = slices.Compact(sorted)
	return sorted[:min(k, len(sorted))]
}

// naive is the search for one target, one call at a time.
func naive(w world, known []*routing.Contact, target *routing.ID, width int) []*routing.Contact {
	known = slices.Clone(known)
	asked, dead := map[*routing.Contact]bool{}, map[*routing.Contact]bool{}
	for {
		known = slices.DeleteFunc(known, func(c *routing.Contact) bool { return dead[c] })
		best := closest(known, target, width)
		i := slices.IndexFunc(best, func(c *routing.Contact) bool { return !asked[c] })
		if i < 0 {
			return best
		}
		neighbours, ok := w(best[i], target)
		asked[best[i]], dead[best[i]] = true, !ok
		known = append(known, neighbours...)
	}
}

func samePeers(a, b []*routing.Contact) bool {
	return slices.EqualFunc(a, b, func(a, b *routing.Contact) bool { return a.Peer == b.Peer })
}

func draw(t *rapid.T) (rng *rand.Rand, nodes []*routing.Contact, targets []routing.ID) {
	rng = rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
	for range rapid.IntRange(1, 80).Draw(t, "nodes") {
		nodes = append(nodes, newContact(fmt.Sprint(rng.Uint64())))
	}
	for range rapid.IntRange(1, 8).Draw(t, "targets") {
		targets = append(targets, newContact(fmt.Sprint(rng.Uint64())).ID)
	}
	return rng, nodes, targets
}

func TestOneWorkerAgreesWithTheNaiveTwinOnAnyGraph(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng, nodes, targets := draw(t)
		edges := map[peer.ID][]*routing.Contact{} // none from the dead
		for _, c := range nodes {
			for range rng.IntN(6) {
				edges[c.Peer] = append(edges[c.Peer], nodes[rng.IntN(len(nodes))])
			}
		}
		w := func(to *routing.Contact, _ *routing.ID) ([]*routing.Contact, bool) {
			return edges[to.Peer], edges[to.Peer] != nil
		}
		width := rapid.IntRange(1, 10).Draw(t, "width")
		got, _ := drive(rng, w, nodes[:1], targets, width, 1, 1)
		for i := range targets {
			if !samePeers(got[i], naive(w, nodes[:1], &targets[i], width)) {
				t.Fatalf("target %d differs", i)
			}
		}
	})
}

func TestAnyWorkersAndPackingAgreeWithBruteForceOnKademliaTables(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng, nodes, targets := draw(t)
		k := rapid.IntRange(1, 8).Draw(t, "k")
		net := &network{k: k, tables: map[peer.ID]*routing.Table{}}
		for _, c := range nodes {
			net.tables[c.Peer] = routing.NewTable(c.ID, k, 1)
			for _, other := range nodes {
				net.tables[c.Peer].Seen(other, epoch)
			}
		}
		got, _ := drive(rng, net.find, nodes[:1], targets, k, rapid.IntRange(1, 8).Draw(t, "workers"), rapid.IntRange(1, 8).Draw(t, "keys a call"))
		for i := range targets {
			if want := closest(nodes, &targets[i], k); !samePeers(got[i], want) || !samePeers(naive(net.find, nodes[:1], &targets[i], k), want) {
				t.Fatalf("target %d differs", i)
			}
		}
	})
}

func TestAPeerThatAlwaysNamesANearerNodeCannotProlongASearch(t *testing.T) {
	distance := uint64(2000)
	endless := func(to *routing.Contact, _ *routing.ID) ([]*routing.Contact, bool) {
		if distance--; distance == 0 {
			t.Fatal("the search goes on for as long as the peer likes")
		}
		nearer := &routing.Contact{Peer: to.Peer}
		binary.BigEndian.PutUint64(nearer.ID[:], distance)
		return []*routing.Contact{nearer}, true
	}
	nearest, calls := drive(rand.New(rand.NewPCG(1, 0)), endless, []*routing.Contact{newContact("liar")}, []routing.ID{{}}, 20, 4, 1)
	if calls > 1000 || len(nearest[0]) != 20 {
		t.Errorf("found %d nodes in %d calls", len(nearest[0]), calls)
	}
}
