// Package beam searches for the nodes nearest to many keys at once. It is a
// pure state machine: it says whom to ask about what, and is told the outcome.
package beam

import (
	"iter"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

// Node numbers the contacts that a search has heard of, from 0.
type Node int32

// Call asks one node about several targets, given by index.
type Call struct {
	Node    Node
	Targets []int
}

// Search keeps, for each target, a beam of the nearest nodes not known to have
// failed. A target is finished when its whole beam has answered, or when it has
// used up its calls: peers could otherwise invent nearer nodes without end.
type Search struct {
	width    int
	maxCalls int // for each target
	queries  []query
	nodes    []node
	numbers  map[identity]Node
	finished []int
	open     int
}

// identity includes the claimed id, so that a lie about a peer's id cannot
// hide the truth.
type identity struct {
	id   routing.ID
	peer peer.ID
}

type node struct {
	contact *routing.Contact
	dropped bool
	slow    bool
}

type query struct {
	target     routing.ID
	candidates []candidate // nearest first
	known      []uint64    // a set of Nodes
	calls      int         // in flight
	spent      int         // calls ever made
	done       bool
}

type candidate struct {
	distance uint64
	node     Node
	state    state
}

type state uint8

const (
	unasked state = iota
	asked
	answered
)

// New starts a search whose beams hold width nodes. Seed it with Offer.
func New(targets []routing.ID, width int) *Search {
	s := &Search{
		width:    width,
		maxCalls: 16 * max(width, 16), // enough where nine nodes in ten are dead
		queries:  make([]query, len(targets)),
		numbers:  make(map[identity]Node, width),
		open:     len(targets),
	}
	for i, target := range targets {
		s.queries[i] = query{target: target, candidates: make([]candidate, 0, width)}
	}
	return s
}

// Learn numbers a contact, and reports whether it is new to the search.
func (s *Search) Learn(c routing.Contact) (Node, bool) {
	n, ok := s.numbers[identity{c.ID, c.Peer}]
	if !ok {
		n = Node(len(s.nodes))
		s.numbers[identity{c.ID, c.Peer}] = n
		s.nodes = append(s.nodes, node{contact: new(c)})
	}
	return n, !ok
}

// Contact undoes Learn.
func (s *Search) Contact(n Node) *routing.Contact { return s.nodes[n].contact }

// Offer makes n a candidate for a target.
func (s *Search) Offer(target int, n Node) {
	q := &s.queries[target]
	word, bit := int(n/64), uint64(1)<<(n%64)
	for len(q.known) <= word {
		q.known = append(q.known, 0)
	}
	if q.done || q.known[word]&bit != 0 {
		return
	}
	q.known[word] |= bit
	id := &s.nodes[n].contact.ID
	c := candidate{distance: routing.Distance(&q.target, id), node: n}
	i := len(q.candidates)
	for ; i > 0; i-- {
		before := q.candidates[i-1]
		if before.distance < c.distance ||
			before.distance == c.distance && routing.Compare(&q.target, &s.nodes[before.node].contact.ID, id) <= 0 {
			break
		}
	}
	q.candidates = slices.Insert(q.candidates, i, c)
}

// Next returns a call worth making, about at most limit targets. It serves the
// target with the fewest calls in flight, then the one with the nearest
// candidate, and packs in others whose beams hold the same node.
func (s *Search) Next(limit int) (Call, bool) {
	var lead *query
	var best *candidate
	var first int
	for i := range s.queries {
		q := &s.queries[i]
		if q.done || lead != nil && q.calls > lead.calls {
			continue
		}
		if c := s.unasked(q, anyNode); c != nil && (lead == nil || q.calls < lead.calls || c.distance < best.distance) {
			lead, best, first = q, c, i
		}
	}
	if lead == nil {
		return Call{}, false
	}
	call := Call{Node: best.node}
	for i := 0; i < len(s.queries) && len(call.Targets) < limit; i++ {
		target := (first + i) % len(s.queries)
		q := &s.queries[target]
		if q.done {
			continue
		}
		if c := s.unasked(q, call.Node); c != nil {
			c.state = asked
			q.calls++
			q.spent++
			call.Targets = append(call.Targets, target)
		}
	}
	return call, true
}

const anyNode Node = -1

// unasked finds the wanted node in q's beam, if it has not been asked. Slow
// nodes take no room in the beam, so the search goes on around them.
func (s *Search) unasked(q *query, want Node) *candidate {
	if q.spent == s.maxCalls {
		return nil
	}
	room := s.width
	for i := 0; i < len(q.candidates) && room > 0; i++ {
		c := &q.candidates[i]
		n := &s.nodes[c.node]
		if n.dropped {
			continue
		}
		if c.state == unasked && (want == anyNode || want == c.node) {
			return c
		}
		if !n.slow || c.state == answered {
			room--
		}
	}
	return nil
}

// Candidates yields the nodes that a target has been offered, nearest first,
// and whether each has answered about it.
func (s *Search) Candidates(target int) iter.Seq2[Node, bool] {
	return func(yield func(Node, bool) bool) {
		for _, c := range s.queries[target].candidates {
			if !s.nodes[c.node].dropped && !yield(c.node, c.state == answered) {
				return
			}
		}
	}
}

// Answered ends a call. Offer the neighbours that it brought before asking
// what has Finished.
func (s *Search) Answered(call Call) {
	s.nodes[call.Node].slow = false
	for _, target := range call.Targets {
		q := &s.queries[target]
		q.calls--
		i := slices.IndexFunc(q.candidates, func(c candidate) bool { return c.node == call.Node })
		q.candidates[i].state = answered
	}
}

// Failed ends a call, and drops its node.
func (s *Search) Failed(call Call) {
	for _, target := range call.Targets {
		s.queries[target].calls--
	}
	s.Drop(call.Node)
}

// Drop takes n out of every beam.
func (s *Search) Drop(n Node) { s.nodes[n].dropped = true }

// Slow notes that n may be dead. Its answer is still awaited where it matters,
// so that many dead nodes cost one timeout and a live one is not missed.
func (s *Search) Slow(n Node) { s.nodes[n].slow = true }

// Stop finishes a target early.
func (s *Search) Stop(target int) {
	if q := &s.queries[target]; !q.done {
		q.done = true
		s.open--
		s.finished = append(s.finished, target)
	}
}

// Finished returns the targets that have finished since it was last called,
// and whether any remain.
func (s *Search) Finished() (targets []int, more bool) {
	for i := range s.queries {
		if q := &s.queries[i]; !q.done && s.settled(q) {
			s.Stop(i)
		}
	}
	targets, s.finished = s.finished, nil
	return targets, s.open > 0
}

func (s *Search) settled(q *query) bool {
	if q.spent == s.maxCalls && q.calls == 0 {
		return true
	}
	room := s.width
	for _, c := range q.candidates {
		if s.nodes[c.node].dropped {
			continue
		}
		if c.state != answered {
			return false
		}
		if room--; room == 0 {
			break
		}
	}
	return true
}

// Nearest returns the nodes that answered about a target, nearest first, up to
// the width of the beam.
func (s *Search) Nearest(target int) []*routing.Contact {
	candidates := s.queries[target].candidates
	nearest := make([]*routing.Contact, 0, min(s.width, len(candidates)))
	for _, c := range candidates {
		if n := s.nodes[c.node]; c.state == answered && !n.dropped && len(nearest) < s.width {
			nearest = append(nearest, n.contact)
		}
	}
	return nearest
}
