package dht_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p"
	kademlia "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/routing"

	"github.com/hypha-host/hypha/host/dht"
)

// start runs a node on loopback, and joins it to the network of the others.
func start(others ...*dht.DHT) (node *dht.DHT, stop func()) {
	h := must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0")))
	node = must(dht.New(h))
	for _, other := range others {
		check(node.Bootstrap(context.Background(), must(peer.AddrInfosFromP2pAddrs(other.Addrs()...))...))
	}
	return node, func() { check(errors.Join(node.Close(), h.Close())) }
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](v T, err error) T {
	check(err)
	return v
}

func Example() {
	ctx := context.Background()
	first, stop := start()
	defer stop()
	second, stop := start(first)
	defer stop()

	check(first.Store(ctx, dht.Entry{
		Key:     "my_key",
		Value:   dht.Tuple{"i", "love", "bees"},
		Expires: time.Now().Add(10 * time.Minute),
	}))

	result := must(second.Get(ctx, "my_key", dht.Latest()))
	fmt.Println(result.Value.(dht.Tuple))
	// Output: [i love bees]
}

// Each guest answers under a subkey, and anyone can read the whole list.
func Example_party() {
	ctx := context.Background()
	alice, stop := start()
	defer stop()
	bob, stop := start(alice)
	defer stop()
	carol, stop := start(bob)
	defer stop()

	expires := time.Now().Add(10 * time.Minute)
	check(alice.Store(ctx, dht.Entry{Key: "party", Subkey: "alice", Value: "yes", Expires: expires}))
	check(bob.Store(ctx, dht.Entry{Key: "party", Subkey: "bob", Value: "yes", Expires: expires}))
	check(carol.Store(ctx, dht.Entry{Key: "party", Subkey: "carol", Value: "no", Expires: expires}))

	for _, guest := range must(alice.Get(ctx, "party", dht.Latest())).Subkeys {
		fmt.Println(guest.Subkey, guest.Value)
	}
	// Unordered output:
	// alice yes
	// bob yes
	// carol no
}

// An owned entry is signed, so readers know who wrote it.
func ExampleEntry_owned() {
	type offer struct {
		Rows int `json:"rows"`
	}
	ctx := context.Background()
	server, stop := start()
	defer stop()
	reader, stop := start(server)
	defer stop()

	check(server.Store(ctx, dht.Entry{Key: "dataset/digits", Value: offer{Rows: 60000}, Owned: true, Expires: time.Now().Add(time.Hour)}))

	for _, entry := range must(reader.Get(ctx, "dataset/digits", dht.Latest())).Subkeys {
		var o offer
		check(entry.Decode(&o))
		fmt.Println("signed:", entry.Owner != "", "rows:", o.Rows)
	}
	// Output: signed: true rows: 60000
}

// A host for a network with hivemind's peers also serves libp2p's Kademlia,
// where they look up addresses.
func ExampleWithHivemind() {
	var book *kademlia.IpfsDHT
	h := must(libp2p.New(
		libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"),
		libp2p.Routing(func(h host.Host) (_ routing.PeerRouting, err error) {
			book, err = kademlia.New(h, kademlia.Mode(kademlia.ModeServer))
			return book, err
		}),
	))
	defer h.Close()
	defer book.Close()
	node := must(dht.New(h, dht.WithHivemind()))
	defer node.Close()

	// Give node.Addrs() to Python as initial_peers, or Bootstrap from a peer there.
	fmt.Println(must(dht.ChooseIP(node.Addrs())))
	// Output: 127.0.0.1
}
