// Package dht is a distributed hash table for short-lived metadata, on any
// libp2p host.
//
// Every record expires, and of two records under one key the later expiration
// wins. A key holds either one value or a dictionary of subkeys, which many
// peers can add to. The behaviour and the messages are those of hivemind's DHT:
// see [WithHivemind].
//
// A node joins by itself whenever its host connects to another.
package dht

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/group"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// Protocol is the libp2p protocol that nodes speak to each other.
const Protocol = carrier.Protocol

// maxTracked bounds each table that is keyed by whoever calls.
const maxTracked = 4096

// DHT is one node. Its methods are safe for concurrent use.
type DHT struct {
	config
	host    host.Host
	epoch   uint64
	carrier *carrier.Carrier
	group   *group.Group
	records *records
	clocks  clocks
	gets    sharedGets

	reachable atomic.Bool
	roundTrip atomic.Int64 // smoothed, in nanoseconds
	panics    atomic.Int64
	calls     chan struct{}
	turns     map[string]chan struct{} // of the calls being served, by method
	chores    chan struct{}
	callers   *lru.Cache[peer.ID, *rate.Limiter]
	dialled   *lru.Cache[peer.ID, struct{}] // for our own searches and stores
	strangers chan *routing.Contact         // whose side of the network is unexplored
	newcomers chan *routing.Contact         // who may be owed records
	expiring  chan key                      // cached, in use and about to expire
	refreshed *lru.Cache[ID, time.Time]

	mu        sync.Mutex
	table     *routing.Table
	blacklist *routing.Blacklist
	greeting  map[peer.ID]chan struct{}
	seeds     map[peer.ID]peer.AddrInfo
}

// New starts a node on h. The host stays the caller's to close, after the node.
func New(h host.Host, opts ...Option) (*DHT, error) {
	cfg := defaults(h)
	for _, opt := range opts {
		opt(&cfg)
	}
	cfg.complete()
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	d := &DHT{
		config:    cfg,
		host:      h,
		epoch:     rand.Uint64(),
		carrier:   carrier.New(h, cfg.hivemind, cfg.timeout),
		group:     group.New(),
		records:   newRecords(cfg.limits, cfg.caching.Bytes),
		calls:     make(chan struct{}, cfg.parallelCalls),
		turns:     map[string]chan struct{}{wire.Store: make(chan struct{}, maxStores), wire.Find: make(chan struct{}, maxFinds)},
		chores:    make(chan struct{}, maxChores),
		strangers: make(chan *routing.Contact, 256),
		newcomers: make(chan *routing.Contact, 1024),
		expiring:  make(chan key, 1024),
		table:     routing.NewTable(cfg.id, cfg.bucketSize, cfg.depthModulo),
		blacklist: routing.NewBlacklist(cfg.banTime, cfg.banBackoff),
		greeting:  map[peer.ID]chan struct{}{},
		seeds:     map[peer.ID]peer.AddrInfo{},
	}
	// These fail only on a size below 1.
	d.callers, _ = lru.New[peer.ID, *rate.Limiter](maxTracked)
	d.dialled, _ = lru.New[peer.ID, struct{}](maxTracked)
	d.refreshed, _ = lru.New[ID, time.Time](maxTracked)

	events, err := h.EventBus().Subscribe([]any{
		new(event.EvtPeerIdentificationCompleted), new(event.EvtPeerProtocolsUpdated),
		new(event.EvtLocalAddressesUpdated), new(event.EvtLocalReachabilityChanged),
	})
	if err != nil {
		return nil, fmt.Errorf("watching the host's connections: %w", err)
	}
	d.reachable.Store(d.hasDirectAddr())
	if !d.client {
		d.carrier.Serve(d.serve)
	}
	d.group.Go(func() { d.watch(events) })
	d.group.Go(d.explore)
	d.group.Go(d.handOver)
	d.group.Go(d.refreshCache)
	d.every(time.Second, func() { d.records.expire(d.seconds()) })
	d.every(rejoinInterval, d.rejoin)
	if d.refresh > 0 {
		d.every(d.refresh, d.refreshBuckets)
	}
	if d.rendezvous != nil {
		d.group.Go(d.meet)
	}
	for _, p := range h.Network().Peers() {
		d.greet(p)
	}
	return d, nil
}

// Close stops the node and waits for its goroutines. Its records are lost,
// though other replicas keep theirs.
func (d *DHT) Close() error {
	d.group.Cancel()
	d.carrier.Close()
	d.group.Close()
	return nil
}

// ID returns the node's place among the keys.
func (d *DHT) ID() ID { return d.id }

// EstimateSize returns about how many nodes hold records, this one included.
// It sends nothing. Up to the bucket size, it is an exact count of those known.
func (d *DHT) EstimateSize() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	n := d.table.EstimateSize()
	if d.serving() {
		n++
	}
	return n
}

// Stats is a snapshot of a node.
type Stats struct {
	Peers         int // in the routing table
	Records       int // held as a replica
	Bytes         int // as counted against [Limits.Bytes]
	CachedRecords int
	Panics        int // in serving calls, each of which failed alone
}

// Stats returns a snapshot of the node.
func (d *DHT) Stats() Stats {
	stats := d.records.stats()
	stats.Peers, stats.Panics = d.peerCount(), int(d.panics.Load())
	return stats
}

func (d *DHT) peerCount() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.table.Len()
}

// serving reports whether the node offers to hold records.
func (d *DHT) serving() bool { return !d.client && d.reachable.Load() }

func (d *DHT) node() *wire.Node {
	if !d.serving() {
		return &wire.Node{}
	}
	return &wire.Node{Id: d.id[:], Epoch: d.epoch}
}
