package network

import (
	"context"
	"errors"
	"sync"

	"github.com/hashicorp/golang-lru/simplelru"
	"github.com/ipfs/go-datastore"
	locked "github.com/ipfs/go-datastore/sync"
	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/records"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
)

// An open host serves strangers, whose identities cost nothing. So its limits
// are totals, where a member's are for each peer.
const (
	maxOpenConns      = 1024
	maxOpenStreams    = 2048
	maxOpenBuffers    = 512 << 20 // the transports' windows
	maxOpenAddrs      = 50_000    // of peers that are not connected
	maxKademliaCalls  = 128       // each may hold a message of 4 MiB
	maxKademliaBytes  = 16 << 20  // of IPFS's records, which serving its protocol obliges a host to take
	kademliaEntryCost = 128       // beyond its key and value
)

func limitStrangers(limits *rcmgr.PartialLimitConfig) {
	limits.System = rcmgr.ResourceLimits{Conns: maxConns, ConnsInbound: maxOpenConns, StreamsInbound: maxOpenStreams, Memory: maxOpenBuffers}
	limits.PeerDefault.StreamsInbound = maxOpenStreams / 8
	limits.PeerDefault.Memory = maxOpenBuffers / 4
	limits.Protocol = map[protocol.ID]rcmgr.ResourceLimits{kad.ProtocolDHT: {StreamsInbound: maxKademliaCalls}}
	limits.ProtocolPeer = map[protocol.ID]rcmgr.ResourceLimits{kad.ProtocolDHT: {StreamsInbound: maxKademliaCalls / 16}}
}

func openPeerstore(cfg *libp2p.Config) (err error) {
	cfg.Peerstore, err = pstoremem.NewPeerstore(pstoremem.WithMaxAddresses(maxOpenAddrs), pstoremem.WithMaxSignedPeerRecords(4*maxOpenConns))
	return err
}

func limitKademlia() []kad.Option {
	store := &cappedStore{Datastore: locked.MutexWrap(datastore.NewMapDatastore()), room: maxKademliaBytes}
	unused, _ := simplelru.NewLRU(1, nil) // it fails only on a size below 1
	return []kad.Option{kad.Datastore(store), kad.ProviderManagerOpts(records.Cache(noCache{unused}))}
}

// noCache stays empty. Kademlia's own would keep every provider of a key that it holds.
type noCache struct{ simplelru.LRUCache }

func (noCache) Add(_, _ any) bool { return false }

// A cappedStore keeps nothing new once it is full. Kademlia's records are
// repeated, and are on twenty peers.
type cappedStore struct {
	datastore.Datastore // safe for concurrent use

	mu   sync.Mutex
	room int
}

func (s *cappedStore) cost(ctx context.Context, key datastore.Key) int {
	size, err := s.GetSize(ctx, key)
	if errors.Is(err, datastore.ErrNotFound) {
		return 0
	}
	return kademliaEntryCost + len(key.String()) + size
}

func (s *cappedStore) Put(ctx context.Context, key datastore.Key, value []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	growth := kademliaEntryCost + len(key.String()) + len(value) - s.cost(ctx, key)
	if growth > s.room {
		return nil // after an error, Kademlia would keep the record to try again
	}
	s.room -= growth
	return s.Datastore.Put(ctx, key, value)
}

func (s *cappedStore) Delete(ctx context.Context, key datastore.Key) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.room += s.cost(ctx, key)
	return s.Datastore.Delete(ctx, key)
}

func (s *cappedStore) Batch(context.Context) (datastore.Batch, error) {
	return datastore.NewBasicBatch(s), nil
}
