package dht_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	p2pnetwork "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/x/simlibp2p"
	"github.com/marcopolo/simnet"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

// latency is one way, between any two simulated hosts.
const latency = 10 * time.Millisecond

// network is simulated, time included. synctest also fails any test that leaves
// a goroutine behind.
type network struct {
	*testing.T
	sim   *simnet.Simnet
	hosts int
}

type node struct {
	*dht.DHT
	host host.Host
}

func simulate(t *testing.T, test func(*network)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		n := &network{T: t, sim: &simnet.Simnet{LatencyFunc: simnet.StaticLatency(latency), Logger: slog.New(slog.DiscardHandler)}}
		n.sim.Start()
		t.Cleanup(n.sim.Close)
		test(n)
	})
}

func (n *network) newAddr() libp2p.Option {
	n.hosts++
	return libp2p.ListenAddrStrings(fmt.Sprintf("/ip4/%s/udp/8000/quic-v1", simnet.IntToPublicIPv4(n.hosts)))
}

func (n *network) hostAt(opts ...libp2p.Option) host.Host {
	link := simnet.LinkSettings{BitsPerSecond: 1000 * simlibp2p.OneMbps}
	h := must(libp2p.New(append(opts,
		simlibp2p.QUICSimnet(n.sim, simnet.NodeBiDiLinkSettings{Uplink: link, Downlink: link}),
		libp2p.Transport(quic.NewTransport), libp2p.DisableMetrics(), libp2p.DisableIdentifyAddressDiscovery(),
	)...))
	n.Cleanup(func() { _ = h.Close() })
	return h
}

func (n *network) newHost(opts ...libp2p.Option) host.Host {
	return n.hostAt(append(opts, n.newAddr())...)
}

func startOn(tb testing.TB, h host.Host, opts ...dht.Option) node {
	d := must(dht.New(h, opts...))
	tb.Cleanup(func() { check(d.Close()) })
	return node{d, h}
}

func (n *network) start(opts ...dht.Option) node { return startOn(n, n.newHost(), opts...) }

// join starts a node, and lets the network come to rest.
func (n *network) join(through node, opts ...dht.Option) node {
	joiner := n.start(opts...)
	n.ok(joiner.Bootstrap(n.Context(), through.info()))
	n.rest()
	return joiner
}

func (n *network) cluster(size int, opts ...dht.Option) []node {
	nodes := []node{n.start(opts...)}
	for len(nodes) < size {
		nodes = append(nodes, n.start(opts...))
		n.ok(nodes[len(nodes)-1].Bootstrap(n.Context(), nodes[0].info()))
	}
	n.rest()
	return nodes
}

func (n *network) rest() { time.Sleep(2 * time.Second) }

func (n *network) ok(err error) {
	n.Helper()
	if err != nil {
		n.Fatal(err)
	}
}

func (n *network) refused(err, kind error, words string) {
	n.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), words) {
		n.Fatalf("got error %q; want %q with the words %q", err, kind, words)
	}
}

func (n *network) put(writer node, key, value any, ttl time.Duration, opts ...dht.StoreOption) error {
	return writer.Store(n.Context(), dht.Entry{Key: key, Value: value, Expires: in(ttl)}, opts...)
}

func (n *network) putSubkey(writer node, key, subkey, value any, ttl time.Duration) error {
	return writer.Store(n.Context(), dht.Entry{Key: key, Subkey: subkey, Value: value, Expires: in(ttl)})
}

// reads expects a plain value, or subkeys as a map[any]any.
func (n *network) reads(reader node, key, want any, opts ...dht.GetOption) {
	n.Helper()
	result, err := reader.Get(n.Context(), key, opts...)
	n.ok(err)
	equal(n, contents(result), want)
}

func (n *network) misses(reader node, key any) {
	n.Helper()
	_, err := reader.Get(n.Context(), key, dht.Latest())
	n.refused(err, dht.ErrNotFound, "")
}

func contents(r dht.Result) any {
	if len(r.Subkeys) == 0 {
		return r.Value
	}
	subkeys := map[any]any{}
	for _, s := range r.Subkeys {
		subkeys[s.Subkey] = s.Value
	}
	return subkeys
}

func equal(tb testing.TB, got, want any) {
	tb.Helper()
	if !reflect.DeepEqual(got, want) {
		tb.Fatalf("got %#v; want %#v", got, want)
	}
}

func in(ttl time.Duration) time.Time { return time.Now().Add(ttl) }

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

func (n node) info() peer.AddrInfo { return *host.InfoFromHost(n.host) }

func (n node) stop() { check(errors.Join(n.Close(), n.host.Close())) }

// byDistance sorts nodes, nearest to key first.
func byDistance(nodes []node, key any) []node {
	id := must(dht.KeyID(key))
	return slices.SortedFunc(slices.Values(nodes), func(a, b node) int { return routing.Compare(&id, new(a.ID()), new(b.ID())) })
}

// near gives a node the rank-th id from key's.
func near(key any, rank byte) dht.Option {
	id := must(dht.KeyID(key))
	id[len(id)-1] ^= rank
	return dht.WithID(id)
}

func recordCounts(nodes []node) (counts []int) {
	for _, n := range nodes {
		counts = append(counts, n.Stats().Records)
	}
	return counts
}

func numbered(count int) (keys []any, entries []dht.Entry) {
	for i := range int64(count) {
		keys, entries = append(keys, i), append(entries, dht.Entry{Key: i, Value: i, Expires: in(time.Hour)})
	}
	return keys, entries
}

func (n *network) readsNumbered(reader node, keys []any) {
	n.Helper()
	for i, found := range reader.GetMany(n.Context(), keys) {
		n.ok(found.Err)
		equal(n, found.Result.Value, keys[i])
	}
}

var noCache = dht.WithCaching(dht.Caching{})

func loopbackHost(tb testing.TB, opts ...libp2p.Option) host.Host {
	h := must(libp2p.New(append(opts, libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"))...))
	tb.Cleanup(func() { _ = h.Close() })
	return h
}

type skewedClock struct{ offset atomic.Int64 }

func (c *skewedClock) now() time.Time { return time.Now().Add(time.Duration(c.offset.Load())) }

func skewed(offset time.Duration) dht.Option {
	return dht.WithClock(func() time.Time { return time.Now().Add(offset) })
}

type logbook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logbook) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *logbook) count(words string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Count(l.text.String(), words)
}

func (l *logbook) option() dht.Option { return dht.WithLogger(slog.New(slog.NewTextHandler(l, nil))) }

// hang leaves the host connected, and its DHT silent.
func (n node) hang() {
	check(n.Close())
	n.host.SetStreamHandler(dht.Protocol, func(s p2pnetwork.Stream) {
		_, _ = io.Copy(io.Discard, s)
		_ = s.Reset()
	})
}
