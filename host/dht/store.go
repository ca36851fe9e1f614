package dht

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/pack"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/storage"
)

// Entry is a record to store. Its key, subkey and value are anything that
// MessagePack can hold, structs included.
type Entry struct {
	Key any
	// Subkey, unless nil, adds the value to a dictionary under Key.
	Subkey  any
	Value   any
	Expires time.Time
	// Owned signs the entry with the host's key, under a subkey that only this
	// peer can write. Subkey may then be nil, for the peer's own.
	Owned bool
}

// StoreOption changes one store.
type StoreOption func(*storeOptions)

type storeOptions struct{ excludeSelf, firstReplica bool }

// ExcludeSelf keeps this node from being one of the replicas.
func ExcludeSelf() StoreOption { return func(o *storeOptions) { o.excludeSelf = true } }

// FirstReplica returns once one replica has accepted, and lets the others
// follow in the background.
func FirstReplica() StoreOption { return func(o *storeOptions) { o.firstReplica = true } }

// Store puts e on the nodes nearest to its key. It succeeds if one of them
// accepts and none holds a later value. Otherwise the error gives the reason.
func (d *DHT) Store(ctx context.Context, e Entry, opts ...StoreOption) error {
	return d.StoreMany(ctx, []Entry{e}, opts...)[0]
}

// StoreMany is like [DHT.Store] for each entry, in far fewer calls. It returns
// an error, or nil, for each.
func (d *DHT) StoreMany(ctx context.Context, entries []Entry, opts ...StoreOption) []error {
	p := &placement{DHT: d, errs: make([]error, len(entries)), receipts: make(chan receipt), queued: map[peer.ID]*receipt{}}
	for _, opt := range opts {
		opt(&p.storeOptions)
	}
	batch := make([]candidate, len(entries))
	for i, e := range entries {
		batch[i].index = i
		batch[i].err = d.prepare(&batch[i], e)
	}
	d.vet(ctx, d.host.ID(), batch)

	var targets []ID
	byKey := map[ID][]*candidate{}
	for i := range batch {
		c := &batch[i]
		if p.errs[i] = c.err; c.err == nil {
			if byKey[c.id] == nil {
				targets = append(targets, c.id)
			}
			byKey[c.id] = append(byKey[c.id], c)
		}
	}
	p.tallies = make([]tally, len(entries))
	err := d.search(ctx, lookup{targets: targets, width: d.storeBeam, finish: func(target int, nearest []*routing.Contact) {
		for _, c := range byKey[targets[target]] {
			p.assign(c, nearest)
		}
	}})
	if err == nil {
		err = p.run(ctx)
	}
	errs := slices.Clone(p.errs)
	for i := range errs {
		if errs[i] == nil && !p.tallies[i].settled {
			errs[i] = err
		}
	}
	if p.inFlight > 0 {
		d.group.Go(p.drain)
	}
	return errs
}

func (d *DHT) prepare(c *candidate, e Entry) error {
	k, err := parseKey(e.Key)
	if err != nil {
		return err
	}
	if e.Expires.IsZero() {
		return refuse(ErrInvalid, "the entry has no expiration; set Expires")
	}
	c.id, c.Record = k.id, storage.Record{Name: k.name, Expires: toSeconds(e.Expires)}
	if e.Owned {
		e.Subkey, c.owner = ownedSubkey(e.Subkey, d.host.ID()), d.host.ID()
	}
	if c.Subkey, err = pack.Marshal(e.Subkey); err != nil {
		return refuse(ErrInvalid, "subkey: %w", err)
	}
	if bytes.Equal(c.Subkey, plainSubkey) {
		c.Subkey = nil
	}
	if c.bare, err = pack.Marshal(e.Value); err != nil {
		return refuse(ErrInvalid, "value: %w", err)
	}
	if err := d.sign(c); err != nil {
		return err
	}
	return d.admit(c)
}

// placement sends records to their replicas, one call to each peer, and turns
// to the next nearest node when one does not answer.
type placement struct {
	*DHT
	storeOptions
	tallies  []tally
	errs     []error
	open     int // tallies not settled
	queued   map[peer.ID]*receipt
	receipts chan receipt
	inFlight int
}

// tally follows one record.
type tally struct {
	spare    []*routing.Contact // not yet asked, nearest first
	local    bool               // this node is a replica
	waiting  int
	accepted bool
	refusal  error // the most telling one
	silence  error
	settled  bool
}

type receipt struct {
	to    *routing.Contact
	batch []*candidate
	errs  []error
}

func (p *placement) assign(c *candidate, nearest []*routing.Contact) {
	t := &p.tallies[c.index]
	p.open++
	t.spare = nearest
	remote := p.replicas
	if p.serving() && !p.excludeSelf && (len(nearest) < remote || routing.Compare(&c.id, &p.id, &nearest[remote-1].ID) < 0) {
		t.local = true
		remote--
	}
	for range remote {
		p.enqueue(c)
	}
	if t.waiting == 0 {
		p.settle(c)
	}
}

func (p *placement) enqueue(c *candidate) {
	t := &p.tallies[c.index]
	if len(t.spare) == 0 {
		return
	}
	to := t.spare[0]
	t.spare = t.spare[1:]
	t.waiting++
	if p.queued[to.Peer] == nil {
		p.queued[to.Peer] = &receipt{to: to}
	}
	p.queued[to.Peer].batch = append(p.queued[to.Peer].batch, c)
}

func (p *placement) run(ctx context.Context) error {
	for p.open > 0 {
		if err := p.step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// drain sees to the replicas that the caller did not wait for.
func (p *placement) drain() {
	for p.inFlight+len(p.queued) > 0 && p.step(p.group.Context()) == nil {
	}
}

// step sends what is queued, and takes in one receipt.
func (p *placement) step(ctx context.Context) error {
	for _, r := range p.queued {
		p.inFlight++
		p.group.Go(func() {
			r.errs = p.send(r.to, r.batch, false)
			p.explain(r.to, r.batch, r.errs)
			select {
			case p.receipts <- *r:
			case <-p.group.Context().Done():
			}
		})
	}
	clear(p.queued)
	r, err := receive(ctx, p.DHT, p.receipts)
	if err != nil {
		return err
	}
	p.inFlight--
	for i, c := range r.batch {
		t := &p.tallies[c.index]
		t.waiting--
		if t.count(r.errs[i]); r.errs[i] != nil && !refused(r.errs[i]) {
			p.enqueue(c)
		}
		if !t.settled && (t.waiting == 0 || t.accepted && p.firstReplica) {
			p.settle(c)
		}
	}
	return nil
}

func (t *tally) count(err error) {
	switch {
	case err == nil:
		t.accepted = true
	case !refused(err):
		t.silence = err
	case t.refusal == nil || superseded(err) || errors.Is(t.refusal, ErrRefused):
		t.refusal = err
	}
}

// superseded reports whether readers will see another value. A tie proves
// nothing, as a replica may just have been handed this very record.
func superseded(err error) bool { return errors.Is(err, ErrStale) && !errors.Is(err, errTied) }

// settle decides a record's outcome. The local replica comes last, so that a
// node does not report success for what all the others have refused.
func (p *placement) settle(c *candidate) {
	t := &p.tallies[c.index]
	now := p.seconds()
	held := false
	if t.local && !superseded(t.refusal) && (t.accepted || t.refusal == nil) {
		err := p.records.put(c, false, p.host.ID(), now)
		t.count(err)
		held = err == nil
	}
	var err error
	switch {
	case superseded(t.refusal), !t.accepted && t.refusal != nil:
		err = t.refusal
	case !t.accepted && t.silence != nil:
		err = fmt.Errorf("%w: %w", ErrNoPeers, t.silence)
	case !t.accepted:
		err = errAlone
	}
	if p.caching.OnStore {
		// One subkey is not the whole dictionary, and a refusal casts doubt on the cache.
		p.records.uncache(c.id)
		if err == nil && len(c.Subkey) == 0 && !held {
			_ = p.records.put(c, true, p.host.ID(), now) // the cache may refuse
		}
	}
	p.gets.unshare(c.id, nil)
	p.errs[c.index], t.settled = err, true
	p.open--
}
