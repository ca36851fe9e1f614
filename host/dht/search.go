package dht

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/beam"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// Node is a member of the network.
type Node struct {
	ID   ID
	Peer peer.ID
}

// Nearest returns, for each key, the k other nodes nearest to it that answered,
// nearest first.
func (d *DHT) Nearest(ctx context.Context, k int, keys ...any) ([][]Node, error) {
	if k < 1 {
		return nil, fmt.Errorf("k is %d; it must be at least 1", k)
	}
	targets := make([]ID, len(keys))
	for i, key := range keys {
		var err error
		if targets[i], err = KeyID(key); err != nil {
			return nil, err
		}
	}
	nodes := make([][]Node, len(keys))
	err := d.search(ctx, lookup{targets: targets, width: max(min(k, maxTracked), d.beamSize), finish: func(target int, nearest []*routing.Contact) {
		for _, c := range nearest[:min(k, len(nearest))] {
			nodes[target] = append(nodes[target], Node{c.ID, c.Peer})
		}
	}})
	return nodes, err
}

// lookup describes a search. Its functions are called from the searching
// goroutine, with indices into targets.
type lookup struct {
	targets []ID
	width   int                // of the beam, if not the node's own
	from    []*routing.Contact // one start for each target, instead of the routing table
	// hopeful starts with a single call, as the first answer may be enough.
	hopeful bool
	// read, if set, is given the values found, and returns the targets that need no more.
	read   func(from *routing.Contact, targets []int, results []*wire.FindResult) (satisfied []int)
	finish func(target int, nearest []*routing.Contact)
	// unwanted, if set, returns the targets to give up. cancels says that there are more.
	unwanted func() []int
	cancels  <-chan struct{}
}

// searchWindow is how many targets share one beam search, whose steps each take
// time in proportion to it.
const searchWindow = 256

// search runs l. It fails if ctx ends, or if the only answers were refusals.
func (d *DHT) search(ctx context.Context, l lookup) error {
	if len(l.targets) > 0 && d.peerCount() == 0 {
		d.greetConnected(ctx)
	}
	for first := 0; first < len(l.targets); first += searchWindow {
		w := &walk{DHT: d, lookup: l, first: first, replies: make(chan *flight), over: make(chan struct{})}
		if err := w.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

// walk connects one beam search to the network.
type walk struct {
	*DHT
	lookup
	first   int // of targets, which the beam numbers from 0
	beam    *beam.Search
	hearsay beam.Node // the first that a peer named; this node has met those before it
	replies chan *flight
	over    chan struct{}
	prompt  []*flight // in flight and not yet slow, oldest first
	slots   int       // how many of those there may be
	numbers []beam.Node

	answered bool
	refusal  error
}

// flight is a call of a walk.
type flight struct {
	beam.Call
	to     *routing.Contact
	slowAt time.Time

	response *wire.FindResponse
	holder   *ID
	err      error
}

func (w *walk) run(ctx context.Context) error {
	defer close(w.over)
	w.seed()
	w.dropUnwanted()
	timer := time.NewTimer(time.Hour)
	defer timer.Stop()
	for {
		if err := w.ended(ctx); err != nil {
			return err
		}
		finished, more := w.beam.Finished()
		if !more && !w.answered && w.refusal != nil {
			return w.refusal
		}
		for _, target := range finished {
			if w.finish != nil {
				w.finish(w.first+target, w.beam.Nearest(target))
			}
		}
		if !more {
			return nil
		}
		w.launch()
		var overdue <-chan time.Time
		if len(w.prompt) > 0 {
			timer.Reset(time.Until(w.prompt[0].slowAt))
			overdue = timer.C
		}
		select {
		case f := <-w.replies:
			w.land(f)
		case <-overdue:
			// Where one node is dead, more may be, so each widens the search.
			w.beam.Slow(w.prompt[0].Node)
			w.prompt = w.prompt[1:]
			w.slots = min(w.slots+1, 4*max(w.workers, w.beamSize))
		case <-w.cancels:
			w.dropUnwanted()
		case <-ctx.Done():
		case <-w.group.Context().Done():
		}
	}
}

func (w *walk) dropUnwanted() {
	if w.unwanted == nil {
		return
	}
	for _, target := range w.unwanted() {
		if target >= w.first && target < w.first+searchWindow {
			w.beam.Stop(target - w.first)
		}
	}
}

func (w *walk) seed() {
	targets := w.targets[w.first:min(w.first+searchWindow, len(w.targets))]
	width := max(cmp.Or(w.width, w.beamSize), w.replicas)
	w.beam = beam.New(targets, width)
	if w.slots = w.workers; w.hopeful {
		w.slots = 1
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	var start []*routing.Contact
	numbers := make(map[*routing.Contact]beam.Node, width)
	for i := range targets {
		if w.from != nil {
			start = append(start[:0], w.from[w.first+i])
		} else {
			// Twice the beam, so that it can be refilled if the nearest are dead.
			start = w.table.Nearest(start[:0], &targets[i], 2*width, "")
		}
		for _, c := range start {
			n, ok := numbers[c]
			if !ok {
				n, _ = w.beam.Learn(*c)
				numbers[c], w.hearsay = n, max(w.hearsay, n+1)
			}
			w.beam.Offer(i, n)
		}
	}
}

func (w *walk) launch() {
	for len(w.prompt) < w.slots {
		call, ok := w.beam.Next(w.keysPerCall)
		if !ok {
			return
		}
		f := &flight{Call: call, to: w.beam.Contact(call.Node), slowAt: time.Now().Add(w.patience())}
		request := w.request(call)
		w.prompt = append(w.prompt, f)
		w.group.Go(func() {
			f.response, f.holder, f.err = w.find(f.to, request)
			select {
			case w.replies <- f:
			case <-w.over:
			case <-w.group.Context().Done():
			}
		})
	}
}

func (w *walk) request(call beam.Call) *wire.FindRequest {
	r := &wire.FindRequest{Node: w.node(), Keys: make([][]byte, len(call.Targets)), Compact: true, OmitValues: w.read == nil}
	for i, target := range call.Targets {
		r.Keys[i] = w.targets[w.first+target][:]
	}
	if len(call.Targets) == 1 {
		r.Known = w.known(call.Targets[0])
	}
	return r
}

// known lists the neighbours that an answer need not repeat, which near the
// target is nearly all of them. Hearsay is not listed, or a lie about who has an
// id would keep the truth from arriving.
func (w *walk) known(target int) []uint64 {
	known := make([]uint64, 0, min(w.bucketSize, maxKnown))
	for n, answered := range w.beam.Candidates(target) {
		if len(known) == cap(known) {
			break
		}
		if answered || n < w.hearsay {
			known = append(known, routing.Fingerprint(&w.beam.Contact(n).ID))
		}
	}
	return known
}

func (w *walk) land(f *flight) {
	w.prompt = slices.DeleteFunc(w.prompt, func(other *flight) bool { return other == f })
	w.slots = max(w.slots, w.workers)
	if f.err != nil {
		w.beam.Failed(f.Call)
		if refused(f.err) {
			w.refusal = f.err
		}
		return
	}
	w.answered = true
	w.beam.Answered(f.Call)
	if f.holder == nil || *f.holder != f.to.ID {
		w.beam.Drop(f.Node)
	}
	if w.read != nil {
		targets := make([]int, len(f.Targets))
		for i, target := range f.Targets {
			targets[i] = w.first + target
		}
		for _, target := range w.read(f.to, targets, f.response.Results) {
			w.beam.Stop(target - w.first)
		}
	}
	w.offerNeighbours(f)
}

const (
	unlearnt beam.Node = -1
	unusable beam.Node = -2
)

// offerNeighbours takes a bounded number from each result, in either form.
func (w *walk) offerNeighbours(f *flight) {
	r, limit := f.response, 2*w.bucketSize
	w.numbers = w.numbers[:0]
	for range min(len(r.NodeIds), len(r.PeerIds), len(r.Addrs)) {
		w.numbers = append(w.numbers, unlearnt)
	}
	for i, result := range r.Results {
		for _, j := range result.Nearest[:min(len(result.Nearest), limit)] {
			if int(j) >= len(w.numbers) {
				continue
			}
			if w.numbers[j] == unlearnt {
				w.numbers[j] = w.learn(r.NodeIds[j], r.PeerIds[j], r.Addrs[j])
			}
			if n := w.numbers[j]; n != unusable {
				w.beam.Offer(f.Targets[i], n)
			}
		}
		for j := range min(len(result.NodeIds), len(result.PeerIds), limit) {
			if n := w.learn(result.NodeIds[j], result.PeerIds[j], nil); n != unusable {
				w.beam.Offer(f.Targets[i], n)
			}
		}
	}
}

func (w *walk) learn(nodeID, peerID, addrs []byte) beam.Node {
	id, ok := routing.ParseID(nodeID)
	if !ok || string(peerID) == string(w.host.ID()) {
		return unusable
	}
	c := routing.Contact{ID: id, Peer: peer.ID(peerID), Addrs: addrs}
	n, fresh := w.beam.Learn(c)
	if fresh {
		if _, err := peer.IDFromBytes(peerID); err != nil || w.banned(c.Peer) {
			w.beam.Drop(n)
		}
	}
	return n
}
