package network_test

import (
	"context"
	"io"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

var (
	gateway = []network.Role{network.Gateway}
	worker  = []network.Role{network.Worker}
)

type journal struct {
	mu   sync.Mutex
	text strings.Builder
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) logger() *slog.Logger { return slog.New(slog.NewTextHandler(j, nil)) }

func (j *journal) count(text string) int {
	j.mu.Lock()
	defer j.mu.Unlock()
	return strings.Count(j.text.String(), text)
}

func connected(a, b *network.Network) bool {
	return slices.ContainsFunc(a.Peers(), func(p network.Peer) bool { return p.ID == b.ID() })
}

// talk opens a stream from a to b, and reads the answer.
func talk(ctx context.Context, a, b *network.Network) error {
	b.Handle("/test", network.Member, func(s p2p.Stream) {
		_, _ = s.Write([]byte{1})
		s.Close()
	})
	s, err := a.NewStream(ctx, b.ID(), "/test")
	if err != nil {
		return err
	}
	defer s.Close()
	_, err = io.ReadFull(s, make([]byte, 1))
	return err
}

func mustTalk(t *testing.T, a, b *network.Network) {
	t.Helper()
	if err := talk(t.Context(), a, b); err != nil {
		t.Fatal(err)
	}
}

func refusesToStart(t *testing.T, cfg network.Config, reason string) {
	t.Helper()
	if cfg.StateDir == "" {
		cfg.StateDir = t.TempDir()
	}
	if cfg.Listen == nil && cfg.Options == nil {
		cfg.Listen = []string{nettest.Loopback}
	}
	n, err := network.Start(t.Context(), cfg)
	if err == nil {
		n.Close()
	}
	if err == nil || !strings.Contains(err.Error(), reason) {
		t.Errorf("got %v, want an error with %q", err, reason)
	}
}

// A world is a simulation in which each state folder keeps its address.
type world struct {
	*nettest.Sim
	t     *testing.T
	index map[string]int
}

func simulate(t *testing.T, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) { test(t, &world{nettest.NewSim(t), t, map[string]int{}}) })
}

func (w *world) place(cfg network.Config) network.Config {
	if cfg.StateDir == "" {
		cfg.StateDir = w.t.TempDir()
	}
	if _, placed := w.index[cfg.StateDir]; !placed {
		w.index[cfg.StateDir] = len(w.index)
	}
	cfg.Options = w.Options(w.index[cfg.StateDir], nettest.Link{Latency: 10 * time.Millisecond})
	return cfg
}

func (w *world) start(cfg network.Config) *network.Network {
	w.t.Helper()
	return nettest.Start(w.t, w.place(cfg))
}

func TestHostJoinsWithinSecondsOfItsGatewayStarting(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		cfg := network.Config{StateDir: t.TempDir(), Roles: gateway}
		g := w.start(cfg)
		addrs := g.Addrs()
		g.Close()
		var log journal
		n := w.start(network.Config{Roles: worker, Peers: addrs, Logger: log.logger()})
		for outage := 1; outage <= 3; outage++ {
			time.Sleep(3 * time.Minute) // libp2p's backoff would be long by now
			if said := log.count("will keep trying"); said != outage {
				t.Errorf("complained %d times in %d outages", said, outage)
			}
			g = w.start(cfg)
			time.Sleep(5 * time.Second)
			if !connected(n, g) {
				t.Fatalf("not connected after outage %d", outage)
			}
			g.Close()
		}
	})
}

func TestDeadAndMistypedPeersDoNotStopTheRest(t *testing.T) {
	g, dead := nettest.Start(t, network.Config{}), nettest.Start(t, network.Config{})
	const mistyped = "/ip4/127.0.0.1/tpc/1"
	peers := slices.Concat(dead.Addrs(), []string{mistyped}, g.Addrs())
	dead.Close()
	var log journal
	n := nettest.Start(t, network.Config{Peers: peers, Logger: log.logger()})
	nettest.Eventually(t, "it has joined", func() bool { return connected(n, g) })
	if log.count(mistyped) != 1 {
		t.Error("the mistyped address was not named")
	}
	refusesToStart(t, network.Config{Peers: []string{mistyped}}, mistyped)
}

func TestRestartKeepsIdentityPortAndPeers(t *testing.T) {
	g := nettest.Start(t, network.Config{})
	// Its own loopback address, where no other test's socket can take the port.
	cfg := network.Config{StateDir: t.TempDir(), Roles: worker, Peers: g.Addrs(), Listen: []string{ownLoopback() + "/tcp/0", ownLoopback() + "/udp/0/quic-v1"}}
	first := nettest.Start(t, cfg)
	addrs := first.Addrs()
	first.Close()
	cfg.Peers = nil
	second := nettest.Start(t, cfg)
	if !slices.Equal(second.Addrs(), addrs) || !strings.Contains(addrs[0], "/tcp/") {
		t.Errorf("was at %v, and is at %v", addrs, second.Addrs())
	}
	nettest.Eventually(t, "it has rejoined", func() bool { return connected(second, g) })
}

func ownLoopback() string {
	l, err := net.Listen("tcp", "127.0.0.47:0")
	if err != nil {
		return "/ip4/127.0.0.1" // macOS has no other
	}
	l.Close()
	return "/ip4/127.0.0.47"
}

func TestTakenPortIsAvoidedUnlessAskedFor(t *testing.T) {
	cfg := network.Config{StateDir: t.TempDir(), Listen: []string{ownLoopback() + "/tcp/0"}}
	first := nettest.Start(t, cfg)
	addrs := first.Addrs()
	first.Close()
	nettest.Start(t, network.Config{Listen: addrs})
	if got := nettest.Start(t, cfg).Addrs(); len(got) != 1 || slices.Equal(got, addrs) {
		t.Errorf("listens on %v", got)
	}
	refusesToStart(t, network.Config{Listen: addrs}, "address already in use")
}

func TestDefaultIsTCPAndQUICOnLoopback(t *testing.T) {
	n := nettest.Start(t, network.Config{Listen: []string{}})
	addrs := n.Addrs()
	if len(addrs) != 2 || !strings.HasPrefix(addrs[0], "/ip4/127.0.0.1/tcp/") || !strings.HasPrefix(addrs[1], "/ip4/127.0.0.1/udp/") {
		t.Fatalf("listens on %v", addrs)
	}
	for _, addr := range addrs {
		mustTalk(t, nettest.Start(t, network.Config{Peers: []string{addr}}), n)
	}
}

func TestHostsThatKnowOnlyAGatewayFindEachOther(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		g := w.start(network.Config{Roles: gateway})
		a, b := w.start(network.Config{Roles: worker, Peers: g.Addrs()}), w.start(network.Config{Roles: worker, Peers: g.Addrs()})
		time.Sleep(20 * time.Minute) // longer than libp2p keeps an address unprompted
		if connected(a, b) {
			t.Error("they connected without need")
		}
		mustTalk(t, a, b)
		time.Sleep(time.Second)
		for _, p := range slices.Concat(a.Peers(), b.Peers()) {
			if want := map[bool][]network.Role{true: gateway, false: worker}[p.ID == g.ID()]; p.Relayed || !slices.Equal(p.Roles, want) || p.RTT < 40*time.Millisecond || p.RTT > 80*time.Millisecond {
				t.Errorf("peer %+v should be a direct %s, 40ms away", p, want)
			}
		}
	})
}

func TestRoundTripFollowsTheLink(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		g := w.start(network.Config{Roles: gateway})
		a, b := w.start(network.Config{Roles: worker, Peers: g.Addrs()}), w.start(network.Config{Roles: worker, Peers: g.Addrs()})
		mustTalk(t, a, b)
		time.Sleep(time.Second)
		for i := range 3 {
			w.Delay(i, 50*time.Millisecond)
		}
		time.Sleep(35 * time.Second)
		for _, p := range slices.Concat(g.Peers(), a.Peers(), b.Peers()) {
			if p.RTT.Round(50*time.Millisecond) != 200*time.Millisecond {
				t.Errorf("peer %+v should be 200ms away", p)
			}
		}
	})
}

func TestPeerAtANewAddressIsFound(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		g := w.start(network.Config{Roles: gateway})
		cfg := network.Config{StateDir: t.TempDir(), Roles: worker, Peers: g.Addrs()}
		a, b := w.start(network.Config{Roles: worker, Peers: g.Addrs()}), w.start(cfg)
		mustTalk(t, a, b)
		b.Close()
		w.index[cfg.StateDir] = 77
		b = w.start(cfg)
		start := time.Now()
		mustTalk(t, a, b)
		if took := time.Since(start); took > 2*time.Second {
			t.Errorf("the old address cost %s", took)
		}
	})
}

func TestMembersGoOnThroughASecondGateway(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		authority := nettest.Found(t)
		first := w.start(network.Config{StateDir: authority.StateDir})
		hidden := func() *network.Network {
			return w.start(network.Config{StateDir: authority.Member(t, network.Worker), Peers: first.Addrs(), Announce: []string{w.Addr(99)}})
		}
		a, b := hidden(), hidden()
		mustTalk(t, a, b)
		second := w.start(network.Config{StateDir: authority.Member(t, network.Gateway), Peers: first.Addrs()})
		time.Sleep(2 * time.Second)
		w.Cut(0) // the first gateway, and with it the authority
		time.Sleep(7 * time.Second)
		mustTalk(t, a, b)
		via := func(p network.Peer) bool { return p.Relayed && strings.Contains(p.Addr, second.ID().String()) }
		if !slices.ContainsFunc(a.Peers(), via) {
			t.Errorf("peers are %+v", a.Peers())
		}
	})
}

func TestHostsMeetAgainAfterACrashOrAPartition(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		authority := nettest.Found(t)
		cfg := network.Config{StateDir: authority.StateDir}
		g := w.start(cfg)
		n := w.start(network.Config{StateDir: authority.Member(t, network.Worker), Peers: g.Addrs()})
		for _, outage := range []time.Duration{time.Second, 8 * time.Second, 10 * time.Minute} {
			for _, crash := range []bool{false, true} {
				w.Cut(0)
				if crash {
					g.Close()
				}
				time.Sleep(outage)
				if w.Mend(0); crash {
					g = w.start(cfg)
				}
				time.Sleep(6 * time.Second)
				if !connected(g, n) || !n.Status().Anchors[0].Relays {
					t.Fatalf("after %s (crash: %v): %+v", outage, crash, n.Status())
				}
				mustTalk(t, g, n)
			}
		}
	})
}

func TestBusyConnectionIsNotTakenForDead(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		g := w.start(network.Config{Roles: gateway})
		g.Handle("/hold", network.Member, func(s p2p.Stream) { _, _ = io.Copy(io.Discard, s) })
		n := w.start(network.Config{Roles: worker, Peers: g.Addrs()})
		conn := n.Host().Network().Conns()[0]
		for err := error(nil); err == nil; { // until QUIC allows no more
			var s p2p.Stream
			if s, err = n.NewStream(t.Context(), g.ID(), "/hold"); err == nil {
				_, err = s.Write([]byte{1})
			}
		}
		time.Sleep(time.Minute)
		if conn.IsClosed() {
			t.Error("the connection was closed")
		}
	})
}

func TestRelayGivesWayToADirectConnection(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		authority := nettest.Found(t)
		g := w.start(network.Config{StateDir: authority.StateDir})
		hidden := w.start(network.Config{StateDir: authority.Member(t, network.Worker), Peers: g.Addrs(), Announce: []string{w.Addr(99)}})
		open := w.start(network.Config{StateDir: authority.Member(t, network.Worker), Peers: g.Addrs()})
		mustTalk(t, open, hidden)
		time.Sleep(time.Second)
		if peers := open.Peers(); len(peers) != 2 || slices.ContainsFunc(peers, func(p network.Peer) bool { return p.Relayed }) {
			t.Errorf("peers are %+v", peers)
		}
	})
}

func TestHostWithAWrongClockWorksAndIsTold(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		authority := nettest.Found(t)
		g := w.start(network.Config{StateDir: authority.StateDir})
		for offset, want := range map[time.Duration]string{-7 * time.Minute: "by=7m0s", 7 * time.Minute: "by=-7m0s"} {
			var log journal
			n := w.start(network.Config{
				Join: authority.Token(t, g.Addrs(), network.Worker), Logger: log.logger(),
				Now: func() time.Time { return time.Now().Add(offset) },
			})
			mustTalk(t, n, g)
			if log.count(want) != 1 || log.count("timedatectl") != 1 {
				t.Errorf("the log lacks %s or the fix:\n%s", want, &log.text)
			}
		}
	})
}

func TestOpenHostOffersOnlyTheAddressBook(t *testing.T) {
	n := nettest.Start(t, network.Config{Open: true})
	n.Handle("/hypha/test", network.Member, func(s p2p.Stream) { s.Close() })
	var got []string
	for id := range n.Protocols() {
		got = append(got, string(id))
	}
	slices.Sort(got)
	want := []string{"/ipfs/id/1.0.0", "/ipfs/id/push/1.0.0", "/ipfs/kad/1.0.0", "/ipfs/ping/1.0.0", "/libp2p/circuit/relay/0.2.0/stop"}
	if !slices.Equal(got, want) {
		t.Errorf("serves %v", got)
	}
	other := nettest.Start(t, network.Config{Open: true, Peers: n.Addrs()})
	nettest.Eventually(t, "they are connected", func() bool { return connected(n, other) })
	refusesToStart(t, network.Config{Open: true, StateDir: nettest.Found(t).StateDir}, "cannot also be --open")
}
