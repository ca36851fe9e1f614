package gossip

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

var errRejected = errors.New("rejected")

// A listener is a host that records what it hears.
type listener struct {
	*Topic
	mu    sync.Mutex
	heard []string
}

func listen(t *testing.T, n *network.Network, reject string) *listener {
	l := new(listener)
	var err error
	l.Topic, err = Join(n, func(_ context.Context, _ peer.ID, data []byte) error {
		if string(data) == reject {
			return errRejected
		}
		return nil
	}, func(_ peer.ID, data []byte) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.heard = append(l.heard, string(data))
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	return l
}

func (l *listener) all() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.heard)
}

func (l *listener) publish(t *testing.T, text string) {
	t.Helper()
	if err := l.Publish(t.Context(), []byte(text)); err != nil {
		t.Fatal(err)
	}
}

// A star is a simulated network of members around one gateway.
type star struct {
	t         *testing.T
	sim       *nettest.Sim
	authority nettest.Authority
	gateway   *listener
	hosts     int
}

func inStar(t *testing.T, test func(*testing.T, *star)) {
	synctest.Test(t, func(t *testing.T) {
		s := &star{t: t, sim: nettest.NewSim(t), authority: nettest.Found(t)}
		s.gateway = listen(t, nettest.Start(t, network.Config{
			StateDir: s.authority.StateDir, Roles: []network.Role{network.Gateway}, Options: s.sim.Options(0, nettest.Link{}),
		}), "bad for the gateway")
		test(t, s)
	})
}

func (s *star) add(role network.Role) *listener {
	s.hosts++
	return listen(s.t, nettest.Start(s.t, network.Config{
		StateDir: s.authority.Member(s.t, role), Peers: s.gateway.net.Addrs(), Options: s.sim.Options(s.hosts, nettest.Link{Latency: 20 * time.Millisecond}),
	}), "bad for all")
}

func expect(t *testing.T, l *listener, want ...string) {
	t.Helper()
	if got := l.all(); !slices.Equal(got, want) {
		t.Errorf("a %s heard %q, want %q", l.net.Roles(), got, want)
	}
}

func TestRequestSentJustAfterConnectingReachesEveryWorker(t *testing.T) {
	inStar(t, func(t *testing.T, s *star) {
		var workers []*listener
		for range 20 { // more than a mesh holds
			workers = append(workers, s.add(network.Worker))
		}
		scheduler := s.add(network.Scheduler)
		scheduler.publish(t, "work")
		time.Sleep(100 * time.Millisecond) // two hops, and too soon for a heartbeat to help
		for _, l := range append(workers, scheduler, s.gateway) {
			expect(t, l, "work")
		}
	})
}

func TestRequestArrivesAfterAQuickReconnect(t *testing.T) {
	inStar(t, func(t *testing.T, s *star) {
		worker, scheduler := s.add(network.Worker), s.add(network.Scheduler)
		var want []string
		for _, round := range []string{"1", "2", "3", "4", "5", "6"} {
			for _, l := range []*listener{worker, scheduler} {
				if err := l.net.Host().Network().ClosePeer(s.gateway.net.ID()); err != nil {
					t.Fatal(err)
				}
				if err := l.net.Host().Connect(t.Context(), peer.AddrInfo{ID: s.gateway.net.ID()}); err != nil {
					t.Fatal(err)
				}
			}
			scheduler.publish(t, round)
			time.Sleep(100 * time.Millisecond)
			want = append(want, round)
		}
		expect(t, worker, want...)
	})
}

func TestDeadGossipStreamIsMendedWithoutClosingTheConnection(t *testing.T) {
	inStar(t, func(t *testing.T, s *star) {
		worker, scheduler := s.add(network.Worker), s.add(network.Scheduler)
		time.Sleep(time.Second)
		conn := s.gateway.net.Host().Network().ConnsToPeer(worker.net.ID())[0]
		var want []string
		for round := range 14 { // more deaths each way than pubsub retries after
			dying := []p2p.Direction{p2p.DirOutbound, p2p.DirInbound}[round%2]
			for _, stream := range conn.GetStreams() {
				if slices.Contains(protocols, stream.Protocol()) && stream.Stat().Direction == dying {
					_ = stream.Reset()
				}
			}
			time.Sleep(2*deafAfter + time.Second)
			want = append(want, fmt.Sprint(round))
			scheduler.publish(t, want[round])
			time.Sleep(100 * time.Millisecond)
		}
		expect(t, worker, want...)
		if conn.IsClosed() {
			t.Error("the connection was closed")
		}
	})
}

func TestWorkerHearsAgainAfterACrash(t *testing.T) {
	inStar(t, func(t *testing.T, s *star) {
		scheduler := s.add(network.Scheduler)
		cfg := network.Config{StateDir: s.authority.Member(t, network.Worker), Peers: s.gateway.net.Addrs()}
		for range 8 {
			cfg.Options = s.sim.Options(99, nettest.Link{})
			worker := listen(t, nettest.Start(t, cfg), "")
			time.Sleep(100 * time.Millisecond)
			scheduler.publish(t, "work")
			time.Sleep(100 * time.Millisecond)
			expect(t, worker, "work")
			s.sim.Cut(99) // so that the gateway still holds the old connection
			worker.net.Close()
		}
	})
}

func TestRejectedRequestIsNotForwarded(t *testing.T) {
	inStar(t, func(t *testing.T, s *star) {
		worker, scheduler := s.add(network.Worker), s.add(network.Scheduler)
		if err := scheduler.Publish(t.Context(), []byte("bad for all")); !errors.Is(err, errRejected) {
			t.Errorf("Publish returned %v, not its validator's error", err)
		}
		scheduler.publish(t, "bad for the gateway")
		scheduler.publish(t, "good")
		time.Sleep(5 * time.Second)
		expect(t, s.gateway, "good")
		expect(t, worker, "good")
	})
}

func TestCloseWaitsForTheValidator(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := nettest.NewSim(t)
		scheduler := listen(t, nettest.Start(t, network.Config{Options: sim.Options(0, nettest.Link{})}), "")
		worker := nettest.Start(t, network.Config{Options: sim.Options(1, nettest.Link{}), Peers: scheduler.net.Addrs()})
		began, ended := make(chan struct{}), make(chan struct{}, 1)
		topic, err := Join(worker, func(context.Context, peer.ID, []byte) error {
			close(began)
			time.Sleep(time.Second)
			ended <- struct{}{}
			return nil
		}, func(peer.ID, []byte) {})
		if err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Second)
		scheduler.publish(t, "work")
		<-began
		if topic.Close(); len(ended) == 0 {
			t.Error("the validator outlived the topic")
		}
	})
}

func TestOnlySchedulersMayPublish(t *testing.T) {
	inStar(t, func(t *testing.T, s *star) {
		worker, scheduler := s.add(network.Worker), s.add(network.Scheduler)
		if err := worker.Publish(t.Context(), []byte("work")); !errors.Is(err, network.ErrWrongRole) {
			t.Errorf("Publish returned %v", err)
		}
		// Receivers must not rely on that check.
		claimed := worker.net.Credential()
		claimed.Roles = []network.Role{network.Scheduler}
		for _, c := range []network.Credential{worker.net.Credential(), claimed, scheduler.net.Credential()} {
			sealed, _ := seal(c, []byte("work"))
			if err := worker.topic.Publish(t.Context(), sealed, pubsub.WithValidatorData([]byte("own"))); err != nil {
				t.Fatal(err)
			}
		}
		scheduler.publish(t, "good")
		time.Sleep(5 * time.Second)
		expect(t, s.gateway, "good")
	})
}

func TestRequestsPastTheLimitsAreRefused(t *testing.T) {
	inStar(t, func(t *testing.T, s *star) {
		scheduler := s.add(network.Scheduler)
		largest := strings.Repeat("x", MaxSize)
		if err := scheduler.Publish(t.Context(), []byte(largest+"x")); err == nil || !strings.Contains(err.Error(), "the limit is") {
			t.Errorf("one byte over: %v", err)
		}
		scheduler.publish(t, largest)
		time.Sleep(5 * time.Second)
		if len(s.gateway.all()) != 1 {
			t.Error("a request at the limit did not arrive")
		}
		for scheduler.pace.allow(scheduler.net.ID()) {
		}
		if err := scheduler.Publish(t.Context(), nil); err == nil || !strings.Contains(err.Error(), "a second") {
			t.Errorf("past the rate: %v", err)
		}
	})
}

func TestRequestCrossesGatewaysWithoutMembership(t *testing.T) {
	first := nettest.Start(t, network.Config{Roles: []network.Role{network.Gateway}})
	listen(t, first, "")
	second := listen(t, nettest.Join(t, first, network.Gateway), "")
	worker := listen(t, nettest.Join(t, second.net, network.Worker), "")
	scheduler := listen(t, nettest.Join(t, first, network.Scheduler), "")
	nettest.Eventually(t, "the worker hears", func() bool {
		scheduler.publish(t, "work")
		return len(worker.all()) > 0
	})
}

func FuzzUnseal(f *testing.F) {
	sealed, _ := seal(network.Credential{Roles: []network.Role{network.Scheduler}, Certificate: []byte{1}}, []byte("work"))
	f.Add(sealed)
	f.Fuzz(func(t *testing.T, sealed []byte) {
		if _, data, err := unseal(sealed); err == nil && (len(data) > MaxSize || !bytes.HasSuffix(sealed, data)) {
			t.Fatalf("unsealed %q from %q", data, sealed)
		}
	})
}
