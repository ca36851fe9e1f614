package dht

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// storeOf returns n records as hivemind hands them over: all in one call.
func storeOf(t *testing.T, n int, expires time.Time) []byte {
	r := &wire.StoreRequest{Node: &wire.Node{}}
	for i := range n {
		id, err := KeyID(i)
		require.NoError(t, err)
		r.Keys, r.Subkeys, r.Values = append(r.Keys, id[:]), append(r.Subkeys, plainSubkey), append(r.Values, []byte{1})
		r.Expirations, r.InCache = append(r.Expirations, toSeconds(expires)), append(r.InCache, false)
	}
	body, err := r.MarshalVT()
	require.NoError(t, err)
	require.Less(t, len(body), wire.MaxSize)
	return body
}

func TestAnyStoreThatFitsAMessageIsAnsweredKeyByKey(t *testing.T) {
	caller, callee := hostPair(t)
	d, err := New(callee)
	require.NoError(t, err)
	defer d.Close()
	for _, c := range []struct {
		records int
		life    time.Duration
	}{{1025, time.Hour}, {110_000, 2 * time.Hour}, {110_000, -time.Hour}} {
		reply, err := d.serve(t.Context(), wire.Store, carrier.Message{From: caller.ID(), Body: storeOf(t, c.records, time.Now().Add(c.life))})
		require.NoError(t, err)
		require.Less(t, len(reply), wire.MaxSize-1024)
		var response wire.StoreResponse
		require.NoError(t, wire.Unmarshal(reply, &response))
		require.True(t, slices.Equal(response.Stored, slices.Repeat([]bool{c.life > 0}, c.records)), "%+v", c)
	}
}

func TestPanicFailsItsCallAndIsCounted(t *testing.T) {
	caller, callee := hostPair(t)
	d, err := New(callee, WithValidators(ValidatorFunc(func(Record) error { panic("a bug") })))
	require.NoError(t, err)
	defer d.Close()
	for range 2 * maxStores { // each gives its turn back
		_, err = d.serve(t.Context(), wire.Store, carrier.Message{From: caller.ID(), Body: storeOf(t, 1, time.Now().Add(time.Hour))})
		require.ErrorContains(t, err, "bug")
	}
	require.Equal(t, 2*maxStores, d.Stats().Panics)
}

func TestOnlyAnRSAKeyMakesASubkeyOwned(t *testing.T) {
	_, h := hostPair(t)
	d, err := New(h)
	require.NoError(t, err)
	defer d.Close()
	for _, subkey := range []string{"repo[owner:bob]", "[owner:ssh-rsa AAAA]"} {
		err := d.Store(t.Context(), Entry{Key: "k", Subkey: subkey, Value: 1, Expires: time.Now().Add(time.Hour)})
		require.Equal(t, strings.Contains(subkey, "ssh-rsa"), err != nil, "%s: %v", subkey, err)
	}
}

func TestLaterValueOnAReplicaThatGivesNoReasonsFailsTheStore(t *testing.T) {
	ours, theirs := hostPair(t)
	quiet, err := New(theirs, ClientMode())
	require.NoError(t, err)
	defer quiet.Close()
	later := time.Now().Add(2 * time.Hour)
	// Like hivemind's, it refuses with a bare no.
	quiet.carrier.Serve(func(_ context.Context, method string, _ carrier.Message) ([]byte, error) {
		if method == wire.Store {
			return (&wire.StoreResponse{Stored: []bool{false}}).MarshalVT()
		}
		return (&wire.FindResponse{Results: []*wire.FindResult{{Kind: wire.FindResult_PLAIN, Value: []byte{1}, Expiration: toSeconds(later)}}}).MarshalVT()
	})
	d, err := New(ours, ClientMode())
	require.NoError(t, err)
	defer d.Close()
	require.NoError(t, ours.Connect(t.Context(), peer.AddrInfo{ID: theirs.ID(), Addrs: theirs.Addrs()}))

	to := &routing.Contact{Peer: theirs.ID()}
	for expires, stale := range map[time.Time]bool{later.Add(-time.Hour): true, later: false} {
		batch := []*candidate{{}}
		require.NoError(t, d.prepare(batch[0], Entry{Key: "k", Value: 2, Expires: expires}))
		errs := d.send(to, batch, false)
		d.explain(to, batch, errs)
		require.True(t, refused(errs[0]))
		require.Equal(t, stale, superseded(errs[0]), "%v", errs[0])
	}
}
