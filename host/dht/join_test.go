package dht_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	kademlia "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/hypha-host/hypha/host/dht"
)

func TestConnectingIsEnoughToJoin(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(3)
		n.ok(n.put(nodes[0], "key", "v", time.Hour))
		eager, late := n.start(), n.newHost()
		n.ok(eager.host.Connect(n.Context(), nodes[0].info()))
		n.reads(eager, "key", "v")

		n.ok(late.Connect(n.Context(), nodes[0].info()))
		n.rest()
		startOn(n, late)
		n.rest()
		equal(n, nodes[2].EstimateSize(), 5)
	})
}

func TestANodeOutwaitsALateOrRestartedGateway(t *testing.T) {
	simulate(t, func(n *network) {
		key, _, err := crypto.GenerateEd25519Key(nil)
		n.ok(err)
		addr := n.newAddr()
		gateway := startOn(n, n.hostAt(addr, libp2p.Identity(key)))
		info := gateway.info()
		gateway.stop()

		early := n.start()
		n.refused(early.Bootstrap(n.Context(), info), dht.ErrNoPeers, info.ID.String())
		n.ok(n.put(early, "key", "v", time.Hour))
		for range 2 {
			time.Sleep(time.Minute)
			gateway = startOn(n, n.hostAt(addr, libp2p.Identity(key)))
			time.Sleep(8 * time.Second)
			equal(n, gateway.Stats().Records, 1)
			n.reads(gateway, "key", "v")
			gateway.stop()
		}
	})
}

func TestBootstrapUsesThePeersThatAnswer(t *testing.T) {
	simulate(t, func(n *network) {
		var log logbook
		live, dead, joiner := n.start(), n.start(), n.start(log.option())
		deadInfo, nameless := dead.info(), peer.AddrInfo{Addrs: live.host.Addrs()}
		dead.stop()
		if took := timed(func() { n.ok(joiner.Bootstrap(n.Context(), deadInfo, nameless, live.info())) }); took > 2*time.Second {
			n.Errorf("waited %v for a dead peer", took)
		}
		equal(n, joiner.EstimateSize(), 2)
		equal(n, log.count(live.host.Addrs()[0].String()+"] has no peer id"), 1)
	})
}

func TestHalvesMergeWhenOneNodeMeetsBoth(t *testing.T) {
	simulate(t, func(n *network) {
		small := []dht.Option{dht.WithBuckets(4, 1), dht.WithReplicas(2), noCache}
		left, right := n.cluster(12, small...), n.cluster(12, small...)
		keys, entries := numbered(60)
		n.ok(errors.Join(left[0].StoreMany(n.Context(), entries[:30])...))
		n.ok(errors.Join(right[0].StoreMany(n.Context(), entries[30:])...))

		n.ok(left[5].host.Connect(n.Context(), right[7].info()))
		time.Sleep(10 * time.Second)
		for _, reader := range slices.Concat(left, right) {
			n.readsNumbered(reader, keys)
		}
	})
}

func TestRecordsAreHandedToANearerNewcomerOnly(t *testing.T) {
	simulate(t, func(n *network) {
		opts := func(rank byte) []dht.Option {
			return []dht.Option{near("key", rank), dht.WithReplicas(1), dht.RequireNames()}
		}
		holder := n.start(opts(4)...)
		n.ok(holder.Store(n.Context(), dht.Entry{Key: "key", Value: "v", Owned: true, Expires: in(time.Hour)}))
		farther, nearer := n.join(holder, opts(8)...), n.join(holder, opts(1)...)
		equal(n, recordCounts([]node{farther, nearer}), []int{0, 1})
		holder.stop()
		equal(n, must(farther.Get(n.Context(), "key")).Subkeys[0].Owner, holder.host.ID())
	})
}

func TestAHostWithAWrongClockWorksAndIsToldOnce(t *testing.T) {
	simulate(t, func(n *network) {
		var others logbook
		nodes := n.cluster(3, others.option())
		for offset, words := range map[time.Duration]string{7 * time.Minute: "7m0s ahead of", -7 * time.Minute: "7m0s behind"} {
			var log logbook
			wrong := n.join(nodes[0], skewed(offset), log.option())
			measured, warning := wrong.ClockOffset()
			equal(n, measured.Round(time.Second), offset)
			equal(n, []int{log.count(words), log.count(warning), log.count("set-ntp")}, []int{1, 1, 1})

			n.ok(nodes[1].Store(n.Context(), dht.Entry{Key: words, Owned: true, Expires: in(30 * time.Minute)}))
			n.ok(wrong.Store(n.Context(), dht.Entry{Key: words, Owned: true, Expires: in(offset + 30*time.Minute)}))
			equal(n, len(must(wrong.Get(n.Context(), words, dht.Latest())).Subkeys), 2)
			equal(n, len(must(nodes[2].Get(n.Context(), words, dht.Latest())).Subkeys), 2)
		}
		equal(n, others.count("clock"), 0)
		n.refused(n.start(skewed(time.Minute), dht.StrictBootstrap()).Bootstrap(n.Context(), nodes[0].info()), dht.ErrBootstrapCheck, "1m0s ahead of")
	})
}

func TestLookupsDoNotWaitOutEachDeadPeer(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := byDistance(n.cluster(16, dht.WithSearch(dht.Search{Beam: 8, Workers: 1})), "key")
		for _, dead := range nodes[:13] {
			dead.hang()
		}
		if took := timed(func() { n.ok(n.put(nodes[15], "key", "v", time.Hour)) }); took > 4*time.Second {
			n.Errorf("13 dead peers cost %v; one timeout is 3s", took)
		}
		equal(n, recordCounts(nodes[13:]), []int{1, 1, 1})
		// The live peers still name the dead ones, which are now blacklisted.
		if took := timed(func() { n.reads(nodes[15], "key", "v", dht.Latest()) }); took > time.Second {
			n.Errorf("the second lookup took %v", took)
		}
	})
}

func TestRefreshDropsDeadPeersFromAQuietTable(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(3, dht.WithRefresh(time.Minute))
		nodes[2].stop()
		time.Sleep(30 * time.Second)
		equal(n, nodes[0].EstimateSize(), 3)
		time.Sleep(2 * time.Minute)
		equal(n, nodes[0].EstimateSize(), 2)
	})
}

func TestALinkThatWentIdleIsOpenedAgain(t *testing.T) {
	simulate(t, func(n *network) {
		nodes := n.cluster(2, dht.WithRefresh(0))
		time.Sleep(5 * time.Minute)
		n.ok(n.put(nodes[0], "key", "v", time.Hour))
		equal(n, recordCounts(nodes), []int{1, 1})
	})
}

func TestAClientHoldsNothingAndIsNotListed(t *testing.T) {
	simulate(t, func(n *network) {
		server := n.start()
		client := n.join(server, dht.ClientMode(), dht.StrictBootstrap())
		n.ok(n.put(client, "key", "v", time.Hour))
		equal(n, recordCounts([]node{server, client}), []int{1, 0})
		equal(n, []int{server.Stats().Peers, server.EstimateSize(), client.EstimateSize()}, []int{0, 1, 1})
	})
}

func TestPeersBehindARelayHoldNoRecords(t *testing.T) {
	simulate(t, func(n *network) {
		gateway := n.start(dht.WithReplicas(2))
		defer must(relay.New(gateway.host)).Close()
		circuit := ma.Join(gateway.Addrs()[0], ma.StringCast("/p2p-circuit"))
		writer := n.join(gateway, dht.WithReplicas(2))

		// One advertises only the relay, and one has been told that it is unreachable.
		for i, opt := range []libp2p.Option{
			libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{circuit} }),
			libp2p.ForceReachabilityPrivate(),
		} {
			hidden := startOn(n, n.newHost(opt, libp2p.EnableRelay()), near(i, 1))
			n.ok(hidden.Bootstrap(n.Context(), gateway.info()))
			must(client.Reserve(n.Context(), hidden.host, gateway.info()))
			n.rest()
			n.ok(n.put(writer, i, "v", time.Hour))
			n.ok(n.put(hidden, i, "w", 2*time.Hour))
			equal(n, recordCounts([]node{gateway, writer, hidden}), []int{i + 1, i + 1, 0})
			n.reads(hidden, i, "w", dht.Latest())
		}
	})
}

func TestAPeerReachedThroughARelayFailsTheCallBackAndIsGivenNothing(t *testing.T) {
	simulate(t, func(n *network) {
		middle := n.newHost()
		defer must(relay.New(middle)).Close()
		circuit := ma.Join(middle.Addrs()[0], ma.StringCast("/p2p/"+middle.ID().String()+"/p2p-circuit"))
		// It believes itself reachable, at an address where nothing listens.
		wrong := libp2p.AddrsFactory(func([]ma.Multiaddr) []ma.Multiaddr { return []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/1")} })
		hidden := startOn(n, n.newHost(wrong, libp2p.EnableRelay()))
		must(client.Reserve(n.Context(), hidden.host, *host.InfoFromHost(middle)))

		writer := startOn(n, n.newHost(wrong, libp2p.EnableRelay()), dht.StrictBootstrap())
		err := writer.Bootstrap(n.Context(), peer.AddrInfo{ID: hidden.host.ID(), Addrs: []ma.Multiaddr{circuit}})
		n.refused(err, dht.ErrBootstrapCheck, "use client mode")
		n.ok(n.put(writer, "key", "v", time.Hour))
		equal(n, recordCounts([]node{writer, hidden}), []int{1, 0})
	})
}

func TestNodesFindTheirNetworkByNameOnKademlia(t *testing.T) {
	simulate(t, func(n *network) {
		var servers []peer.AddrInfo
		kademliaHost := func(mode kademlia.ModeOpt) (host.Host, *kademlia.IpfsDHT) {
			h := n.newHost()
			router := must(kademlia.New(h, kademlia.Mode(mode)))
			n.Cleanup(func() { _ = router.Close() })
			for _, server := range servers {
				n.ok(h.Connect(n.Context(), server))
			}
			return h, router
		}
		for range 3 {
			h, _ := kademliaHost(kademlia.ModeServer)
			servers = append(servers, *host.InfoFromHost(h))
		}
		var nodes []node
		for _, name := range []string{"bees", "bees", "bees", "wasps"} {
			h, router := kademliaHost(kademlia.ModeClient)
			nodes = append(nodes, startOn(n, h, dht.WithRendezvous(router, name)))
		}
		time.Sleep(10 * time.Second)
		n.ok(n.put(nodes[0], "key", "v", time.Hour))
		equal(n, recordCounts(nodes), []int{1, 1, 1, 0})
	})
}

func TestChooseIPPrefersPublicThenIPv4(t *testing.T) {
	addrs := []ma.Multiaddr{ma.StringCast("/ip4/1.2.3.5/tcp/1/p2p-circuit"), ma.StringCast("/dns4/example.com/tcp/1")}
	if ip, err := dht.ChooseIP(addrs); err == nil {
		t.Fatalf("chose %v, which is not ours", ip)
	}
	for _, better := range [][2]string{{"ip4", "127.0.0.1"}, {"ip4", "192.168.0.2"}, {"ip6", "2600::1"}, {"ip4", "1.2.3.4"}} {
		addrs = append(addrs, ma.StringCast("/"+better[0]+"/"+better[1]+"/tcp/1"))
		equal(t, must(dht.ChooseIP(addrs)).String(), better[1])
	}
}
