package rpc

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

var (
	echo = Method[string, string]{Name: "echo", From: network.Member}
	work = Method[int, int]{Name: "work", From: network.Scheduler}
)

func endpoint(t testing.TB, n *network.Network) *Endpoint {
	e := New(n)
	t.Cleanup(e.Close)
	echo.Handle(e, func(_ context.Context, _ peer.ID, s string) (string, error) { return s, nil })
	return e
}

// eachWay runs a test between two hosts, and from a host to itself.
func eachWay(t *testing.T, test func(t *testing.T, caller, server *Endpoint)) {
	t.Run("remote", func(t *testing.T) {
		server := nettest.Start(t, network.Config{})
		test(t, endpoint(t, nettest.Join(t, server, network.Scheduler)), endpoint(t, server))
	})
	t.Run("self", func(t *testing.T) {
		e := endpoint(t, nettest.Start(t, network.Config{}))
		test(t, e, e)
	})
}

func TestConcurrentCallsGetTheirOwnReplies(t *testing.T) {
	eachWay(t, func(t *testing.T, caller, server *Endpoint) {
		var calls sync.WaitGroup
		for i := range 200 {
			calls.Go(func() {
				want := fmt.Sprint(i)
				if got, err := echo.Call(t.Context(), caller, server.net.ID(), want); got != want || err != nil {
					t.Errorf("call %s returned %q, %v", want, got, err)
				}
			})
		}
		calls.Wait()
	})
}

func TestHandlersErrorIsARemoteError(t *testing.T) {
	eachWay(t, func(t *testing.T, caller, server *Endpoint) {
		work.Handle(server, func(_ context.Context, from peer.ID, _ int) (int, error) { return 0, fmt.Errorf("not for %s", from) })
		_, err := work.Call(t.Context(), caller, server.net.ID(), 1)
		if remote := new(RemoteError); !errors.As(err, &remote) || remote.Text != "not for "+caller.net.ID().String() {
			t.Fatalf("got %v", err)
		}
	})
}

func TestGivingUpCancelsTheHandler(t *testing.T) {
	eachWay(t, func(t *testing.T, caller, server *Endpoint) {
		ctx, giveUp := context.WithCancel(t.Context())
		cancelled := make(chan struct{})
		work.Handle(server, func(ctx context.Context, _ peer.ID, _ int) (int, error) {
			giveUp()
			<-ctx.Done()
			close(cancelled)
			return 0, ctx.Err()
		})
		if _, err := work.Call(ctx, caller, server.net.ID(), 1); !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v", err)
		}
		<-cancelled
	})
}

func TestNotificationsArrive(t *testing.T) {
	eachWay(t, func(t *testing.T, caller, server *Endpoint) {
		var sum atomic.Int64
		work.Handle(server, func(_ context.Context, _ peer.ID, n int) (int, error) { return int(sum.Add(int64(n))), nil })
		for i := range 500 {
			work.Notify(caller, server.net.ID(), i)
		}
		nettest.Eventually(t, "all have arrived", func() bool { return sum.Load() == 499*500/2 })
	})
}

func TestOversizedMessageFailsOnlyItsOwnCall(t *testing.T) {
	eachWay(t, func(t *testing.T, caller, server *Endpoint) {
		largest := strings.Repeat("x", MaxMessageSize-len(`""`))
		if _, err := echo.Call(t.Context(), caller, server.net.ID(), largest+"x"); err == nil || !strings.Contains(err.Error(), "the limit is") {
			t.Errorf("one byte over: %v", err)
		}
		if got, err := echo.Call(t.Context(), caller, server.net.ID(), largest); got != largest {
			t.Errorf("at the limit: %v", err)
		}
	})
}

func TestCallerNeedsTheMethodsRole(t *testing.T) {
	server := endpoint(t, nettest.Start(t, network.Config{}))
	work.Handle(server, func(context.Context, peer.ID, int) (int, error) { return 1, nil })
	worker := endpoint(t, nettest.Join(t, server.net, network.Worker))
	if _, err := work.Call(t.Context(), worker, server.net.ID(), 1); err == nil || !strings.Contains(err.Error(), "not a scheduler") {
		t.Fatalf("got %v", err)
	}
}

func TestCallsPastTheLimitAreRefusedAtOnce(t *testing.T) {
	server := endpoint(t, nettest.Start(t, network.Config{}))
	caller := endpoint(t, nettest.Join(t, server.net, network.Scheduler))
	var running, calls sync.WaitGroup
	release := make(chan struct{})
	work.Handle(server, func(context.Context, peer.ID, int) (int, error) {
		running.Done()
		<-release
		return 0, nil
	})
	running.Add(maxRunning)
	for range maxRunning {
		calls.Go(func() {
			if _, err := work.Call(t.Context(), caller, server.net.ID(), 0); err != nil {
				t.Error(err)
			}
		})
	}
	running.Wait()
	_, err := echo.Call(t.Context(), caller, server.net.ID(), "")
	if err == nil || !strings.Contains(err.Error(), "busy") || errors.As(err, new(*RemoteError)) {
		t.Errorf("got %v, want a failure that is worth retrying", err)
	}
	if _, err := echo.Call(t.Context(), endpoint(t, nettest.Join(t, server.net, network.Worker)), server.net.ID(), ""); err != nil {
		t.Errorf("another peer was refused: %v", err)
	}
	close(release)
	calls.Wait()
}

func TestCallsThatAreStillArrivingCountTowardsTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim := nettest.NewSim(t)
		server := endpoint(t, nettest.Start(t, network.Config{Options: sim.Options(0, nettest.Link{})}))
		caller := endpoint(t, nettest.Start(t, network.Config{Options: sim.Options(1, nettest.Link{}), Peers: server.net.Addrs()}))
		call := func() error {
			time.Sleep(time.Second)
			_, err := echo.Call(t.Context(), caller, server.net.ID(), "")
			return err
		}
		start := marshal(frame{kind: kindCall, method: echo.Name, body: make([]byte, MaxMessageSize)})[:100]
		var s p2p.Stream
		for range maxRunningSize / MaxMessageSize {
			var err error
			if s, err = caller.net.NewStream(t.Context(), server.net.ID(), Protocol); err != nil {
				t.Fatal(err)
			}
			_, _ = s.Write(start)
		}
		if err := call(); err == nil || !strings.Contains(err.Error(), "busy") {
			t.Errorf("at the limit: %v", err)
		}
		_ = s.Reset()
		if err := call(); err != nil {
			t.Errorf("after one was abandoned: %v", err)
		}
	})
}

func TestRateIsLimitedForEachPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := &Endpoint{budgets: map[peer.ID]*budget{}}
		b, _ := e.openBudget("a")
		granted := func() (n int) {
			for ; b.take(0) == nil; n++ {
				b.release(0)
			}
			return n
		}
		burst := granted()
		time.Sleep(time.Second / 2)
		if later := granted(); burst != maxRate || later != maxRate/2 {
			t.Errorf("granted %d at once and %d after half a second", burst, later)
		}
	})
}

func TestRestartedPeerIsReachedAtOnce(t *testing.T) {
	cfg := network.Config{StateDir: t.TempDir(), Roles: []network.Role{network.Worker}}
	server := endpoint(t, nettest.Start(t, cfg))
	caller := endpoint(t, nettest.Start(t, network.Config{}))
	id := server.net.ID()
	caller.net.Remember(id, server.net.Addrs())
	if _, err := echo.Call(t.Context(), caller, id, ""); err != nil {
		t.Fatal(err)
	}
	server.net.Close()
	nettest.Eventually(t, "the loss is noticed", func() bool { return len(caller.net.Peers()) == 0 })
	for range 3 { // each would lengthen libp2p's backoff
		if _, err := echo.Call(t.Context(), caller, id, ""); err == nil || errors.As(err, new(*RemoteError)) {
			t.Fatalf("a call to a stopped host returned %v", err)
		}
	}
	caller.net.Remember(id, endpoint(t, nettest.Start(t, cfg)).net.Addrs())
	if _, err := echo.Call(t.Context(), caller, id, ""); err != nil {
		t.Fatal(err)
	}
}

func TestCallsDoNotWaitBehindBulkData(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim, link := nettest.NewSim(t), nettest.Link{BitsPerSecond: 2 * nettest.Mbit, Latency: 10 * time.Millisecond}
		server := endpoint(t, nettest.Start(t, network.Config{Options: sim.Options(0, link)}))
		caller := endpoint(t, nettest.Start(t, network.Config{Options: sim.Options(1, link), Peers: server.net.Addrs()}))
		var received atomic.Int64
		server.net.Handle("/bulk", network.Member, func(s p2p.Stream) {
			n, _ := io.Copy(io.Discard, s)
			received.Add(n)
		})
		var bulk sync.WaitGroup
		for range 4 {
			s, err := caller.net.NewStream(t.Context(), server.net.ID(), "/bulk")
			if err != nil {
				t.Fatal(err)
			}
			bulk.Go(func() { _, _ = s.Write(make([]byte, 1<<20)); s.Close() })
		}
		for range 10 {
			time.Sleep(time.Second)
			start := time.Now()
			if _, err := echo.Call(t.Context(), caller, server.net.ID(), "renew"); err != nil || time.Since(start) > 500*time.Millisecond {
				t.Errorf("a call took %s of simulated time: %v", time.Since(start), err)
			}
		}
		if received.Load() > 0 {
			t.Error("the link was not full throughout")
		}
		bulk.Wait()
	})
}

func marshal(f frame) []byte {
	var b bytes.Buffer
	w := bufio.NewWriter(&b)
	if err := errors.Join(f.write(w), w.Flush()); err != nil {
		panic(err)
	}
	return b.Bytes()
}

func FuzzFrame(f *testing.F) {
	f.Add(marshal(frame{kind: kindCall, id: 7, method: "echo", body: []byte(`"hi"`)}))
	f.Add([]byte("\x01\x00\x00\x00\x00\x00\x00\x00\x01\x00\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		fr, err := readFrame(bytes.NewReader(data))
		if err == nil && !bytes.HasPrefix(data, marshal(fr)) {
			t.Fatalf("%+v does not encode as it was read", fr)
		}
	})
}
