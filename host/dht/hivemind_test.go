//go:build full

package dht_test

import (
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	kademlia "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/hypha-host/hypha/host/dht"
)

func openNode(t *testing.T, opts ...dht.Option) node {
	var book *kademlia.IpfsDHT
	h := loopbackHost(t, libp2p.Routing(func(h host.Host) (_ routing.PeerRouting, err error) {
		book, err = kademlia.New(h, kademlia.Mode(kademlia.ModeServer))
		return book, err
	}))
	t.Cleanup(func() { _ = book.Close() })
	return startOn(t, h, append(opts, dht.WithHivemind(), dht.StrictBootstrap(), dht.WithTimeout(20*time.Second))...)
}

func TestRealHivemindPeersShareANetworkWithOurs(t *testing.T) {
	py := startPython(t)
	if py == nil && os.Getenv("CI") != "" {
		t.Fatal(noHivemind)
	} else if py == nil {
		t.Skip(noHivemind)
	}
	n, ctx := &network{T: t}, t.Context()

	// Two of theirs join through one of ours, and another of ours through them.
	gateway := openNode(t)
	n.ok(n.put(gateway, "early", "bird", time.Hour))
	first := must(peer.AddrInfoFromString(py.eval("start(%q, signed=True, wait_timeout=20)", gateway.Addrs()[0])))
	second := must(peer.AddrInfoFromString(py.eval("start(%q, signed=True, wait_timeout=20)", gateway.Addrs()[0])))
	if known := py.eval("known(1)"); !strings.Contains(known, first.ID.String()) {
		t.Fatalf("the two hivemind peers did not meet: the second knows %s", known)
	}
	rsaKey := must(rsa.GenerateKey(rand.Reader, 2048))
	joiner := openNode(t, dht.WithRSAKey(rsaKey), noCache)
	n.ok(joiner.Bootstrap(ctx, *second))
	equal(t, len(must(joiner.Nearest(ctx, 10, "any"))[0]), 3)
	py.eval("start(%q, client_mode=True, wait_timeout=20)", joiner.Addrs()[0])
	equal(t, joiner.EstimateSize(), 4)

	t.Log("values")
	equal(t, py.eval("get(2, 'early')"), "'bird'")
	equal(t, py.eval(`store(2, ('a', 1), ('i', 'love', b'bees', {'k': [None, 1.5]}))`), "True")
	value := dht.Tuple{"i", "love", []byte("bees"), map[string]any{"k": []any{nil, 1.5}}}
	n.reads(joiner, dht.Tuple{"a", 1}, value, dht.Latest())
	n.ok(n.put(joiner, []byte("raw"), value, time.Hour))
	equal(t, py.eval("get(0, b'raw')"), "('i', 'love', b'bees', {'k': [None, 1.5]})")
	equal(t, py.eval("store(1, b'raw', 'sooner')"), "False")

	t.Log("subkeys")
	equal(t, py.eval("store(0, 'party', 'yes', subkey='alice')"), "True")
	n.ok(n.putSubkey(gateway, "party", "bob", "no", time.Hour))
	n.reads(joiner, "party", map[any]any{"alice": "yes", "bob": "no"}, dht.Latest())
	equal(t, py.eval("get_subkeys(2, 'party')"), `[("'alice'", 'yes'), ("'bob'", 'no')]`)

	t.Log("owned records")
	equal(t, py.eval("store(0, 'signed', 'theirs', subkey=signer.local_public_key)"), "True")
	n.ok(n.putSubkey(joiner, "signed", dht.RSAOwner(&rsaKey.PublicKey), "ours", time.Hour))
	n.ok(gateway.Store(ctx, dht.Entry{Key: "signed", Value: "host's", Owned: true, Expires: in(time.Hour)}))
	seen, read := py.eval("get_subkeys(1, 'signed')"), must(joiner.Get(ctx, "signed", dht.Latest()))
	equal(t, len(read.Subkeys), 3)
	for _, s := range read.Subkeys {
		if s.Owner == "" || !strings.Contains(seen, s.Value.(string)) {
			t.Errorf("%v has owner %q, and hivemind read %s", s.Value, s.Owner, seen)
		}
	}

	t.Log("a later value that only their replicas hold")
	// Ours keep none for that long, and hivemind returns the verdict of whichever replica answers last.
	py.eval("store(0, 'late', 'theirs', ttl=30 * 86400)")
	equal(t, py.eval("get(1, 'late')"), "'theirs'")
	n.refused(n.put(joiner, "late", "ours", time.Hour), dht.ErrStale, "later")

	t.Log("their replicas alone")
	keys, entries := numbered(100)
	n.ok(errors.Join(joiner.StoreMany(ctx, entries, dht.ExcludeSelf())...))
	gateway.stop()
	n.readsNumbered(joiner, keys)
}
