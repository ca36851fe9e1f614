package network

import (
	"fmt"
	"testing"

	"github.com/ipfs/go-datastore"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
)

func TestStrangersShareOneLimitHoweverManyTheyAre(t *testing.T) {
	for name, c := range map[string]struct {
		use  func(p2p.StreamManagementScope) error
		most int
	}{
		"streams":  {func(p2p.StreamManagementScope) error { return nil }, maxOpenStreams},
		"buffers":  {func(s p2p.StreamManagementScope) error { return s.ReserveMemory(1<<20, p2p.ReservationPriorityAlways) }, maxOpenBuffers >> 20},
		"Kademlia": {func(s p2p.StreamManagementScope) error { return s.SetProtocol(kad.ProtocolDHT) }, maxKademliaCalls},
	} {
		resources, err := newResourceManager(true)
		require.NoError(t, err)
		served := 0
		for i := range 2 * c.most {
			if s, err := resources.OpenStream(peer.ID(fmt.Sprint(i)), p2p.DirInbound); err == nil && c.use(s) == nil {
				served++
			}
		}
		require.Equal(t, c.most, served, name)
		require.NoError(t, resources.Close())
	}
}

func TestKademliasRecordsAreCappedAndMakeRoomAsTheyExpire(t *testing.T) {
	s, ctx := &cappedStore{Datastore: datastore.NewMapDatastore(), room: 1000}, t.Context()
	keeps := func(name string) bool {
		batch, err := s.Batch(ctx)
		require.NoError(t, err)
		require.NoError(t, batch.Put(ctx, datastore.NewKey(name), make([]byte, 600)))
		require.NoError(t, batch.Commit(ctx))
		held, _ := s.Has(ctx, datastore.NewKey(name))
		return held
	}
	require.True(t, keeps("a"))
	require.True(t, keeps("a"))
	require.False(t, keeps("b"))
	require.NoError(t, s.Delete(ctx, datastore.NewKey("a")))
	require.True(t, keeps("b"))
}
