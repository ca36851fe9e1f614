package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

type file struct {
	path, digest string
	size         int64
}

func newFile(t testing.TB, size int64) file {
	f := scratch(t)
	digest, _, err := Hash(io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{}), size), f))
	if err != nil {
		t.Fatal(err)
	}
	return file{f.Name(), digest, size}
}

func scratch(t testing.TB) *os.File {
	f, err := os.Create(filepath.Join(t.TempDir(), "file"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() })
	return f
}

// serve offers the file under the scope "job".
func (f file) serve(t testing.TB, n *network.Network) *Service {
	s := New(n, func(_ peer.ID, scope, digest string) (*os.File, error) {
		if scope != "job" || digest != f.digest {
			return nil, errors.New("no such file\x1b[2J")
		}
		return os.Open(f.path)
	})
	t.Cleanup(s.Close)
	return s
}

func (f file) from(sources ...*network.Network) Request {
	req := Request{Scope: "job", Digest: f.digest, Size: f.size}
	for _, n := range sources {
		req.Peers = append(req.Peers, n.ID())
	}
	return req
}

func (f file) bytes(t testing.TB) []byte {
	data, err := os.ReadFile(f.path)
	if err != nil {
		t.Error(err)
	}
	return data
}

func (f file) fetch(t testing.TB, s *Service, sources ...*network.Network) {
	t.Helper()
	dst := scratch(t)
	if err := s.Fetch(t.Context(), f.from(sources...), dst); err != nil {
		t.Error(err)
	} else if !bytes.Equal(file{path: dst.Name()}.bytes(t), f.bytes(t)) {
		t.Error("the copy differs")
	}
}

// serveBadly answers each fetch with whatever send writes. Like the first release, it knows no pieces.
func (f file) serveBadly(t testing.TB, n *network.Network, send func(s p2p.Stream, rest []byte)) {
	data := f.bytes(t)
	n.Handle(Protocol, network.Member, func(s p2p.Stream) {
		defer s.Close()
		var a ask
		if network.ReadMessage(s, &a) == nil && network.WriteMessage(s, offer{Size: f.size}) == nil && a.Pieces == nil {
			send(s, bytes.Clone(data[a.Offset:]))
		}
	})
}

// simulate starts hosts that are all connected to the first.
func simulate(t testing.TB, count int, link nettest.Link) []*network.Network {
	sim := nettest.NewSim(t)
	hosts := []*network.Network{nettest.Start(t, network.Config{Options: sim.Options(0, link)})}
	for i := 1; i < count; i++ {
		hosts = append(hosts, nettest.Start(t, network.Config{Options: sim.Options(i, link), Roles: []network.Role{network.Data}, Peers: hosts[0].Addrs()}))
	}
	return hosts
}

// relayed starts two members that can reach each other only through a gateway.
func relayed(t testing.TB) (a, b *network.Network) {
	authority := nettest.Found(t)
	gateway := nettest.Start(t, network.Config{StateDir: authority.StateDir})
	start := func() *network.Network {
		n := nettest.Start(t, network.Config{StateDir: authority.Member(t, network.Worker), Peers: gateway.Addrs(), Client: true})
		nettest.Eventually(t, "it has a relay", func() bool { return len(n.Addrs()) > 0 })
		return n
	}
	return start(), start()
}

func TestDigestIsBLAKE3(t *testing.T) {
	digest, size, err := Hash(strings.NewReader(""))
	if digest != "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262" || size != 0 || err != nil {
		t.Fatal(digest, size, err)
	}
}

func TestFileOfAnySizeArrivesFromAPeerOrOneself(t *testing.T) {
	for _, size := range []int64{0, 1, chunkSize, 3*chunkSize + 7} {
		f, source := newFile(t, size), nettest.Start(t, network.Config{})
		f.fetch(t, f.serve(t, source), source)
		f.fetch(t, file{}.serve(t, nettest.Join(t, source, network.Worker)), source)
	}
}

func TestFetchReplacesLongerContents(t *testing.T) {
	f, n, dst := newFile(t, 3), nettest.Start(t, network.Config{}), scratch(t)
	fmt.Fprint(dst, "an earlier attempt")
	if err := f.serve(t, n).Fetch(t.Context(), f.from(n), dst); err != nil || !bytes.Equal(file{path: dst.Name()}.bytes(t), f.bytes(t)) {
		t.Fatalf("the copy differs; error %v", err)
	}
}

func TestManySmallFetchesRunAtOnce(t *testing.T) {
	f, source := newFile(t, 1000), nettest.Start(t, network.Config{})
	f.serve(t, source)
	s := file{}.serve(t, nettest.Join(t, source, network.Worker))
	var fetchers sync.WaitGroup
	for range 300 {
		dst := scratch(t)
		fetchers.Go(func() {
			for range 10 {
				if err := s.Fetch(t.Context(), f.from(source), dst); err != nil {
					t.Error(err)
				}
			}
		})
	}
	fetchers.Wait()
}

func TestSmallFileCostsOneRoundTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, hosts := newFile(t, 1000), simulate(t, 2, nettest.Link{Latency: 25 * time.Millisecond})
		f.serve(t, hosts[1])
		s := file{}.serve(t, hosts[0])
		time.Sleep(time.Second)
		start := time.Now()
		f.fetch(t, s, hosts[1])
		if took := time.Since(start); took > 110*time.Millisecond {
			t.Errorf("took %s of simulated time on a round trip of 100ms", took)
		}
	})
}

func TestStalledDownloadResumesFromAnotherSource(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, hosts := newFile(t, 1<<20), simulate(t, 3, nettest.Link{})
		const sent = 300_001
		f.serveBadly(t, hosts[1], func(s p2p.Stream, rest []byte) {
			_, _ = s.Write(rest[:sent])
			_, _ = io.Copy(io.Discard, s)
		})
		f.serveBadly(t, hosts[2], func(s p2p.Stream, rest []byte) {
			if len(rest) != 1<<20-sent {
				t.Errorf("the second source was asked for %d bytes", len(rest))
			}
			_, _ = s.Write(rest)
		})
		f.fetch(t, file{}.serve(t, hosts[0]), hosts[1], hosts[2])
	})
}

func TestSlowSourceIsNotTimedOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, hosts := newFile(t, 20), simulate(t, 2, nettest.Link{})
		f.serveBadly(t, hosts[1], func(s p2p.Stream, rest []byte) {
			if len(rest) != 20 {
				t.Error("the download was interrupted")
			}
			for _, b := range rest {
				time.Sleep(silence - time.Second)
				_, _ = s.Write([]byte{b})
			}
		})
		f.fetch(t, file{}.serve(t, hosts[0]), hosts[1])
	})
}

func TestOnlySourceIsResumedWhileItMakesProgress(t *testing.T) {
	f, source := newFile(t, 1000), nettest.Start(t, network.Config{})
	f.serveBadly(t, source, func(s p2p.Stream, rest []byte) { _, _ = s.Write(rest[:100]) })
	f.fetch(t, file{}.serve(t, nettest.Join(t, source, network.Worker)), source)
}

func TestCorruptStartDoesNotCondemnTheSourceThatFinishes(t *testing.T) {
	f, good := newFile(t, 1000), nettest.Start(t, network.Config{})
	f.serve(t, good)
	bad := nettest.Join(t, good, network.Data)
	f.serveBadly(t, bad, func(s p2p.Stream, _ []byte) { _, _ = s.Write(make([]byte, 100)) })
	f.fetch(t, file{}.serve(t, nettest.Join(t, good, network.Worker)), bad, good)
}

func TestFailureNamesEachSourcesCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f, hosts := newFile(t, 1000), simulate(t, 6, nettest.Link{})
		file{}.serve(t, hosts[1])
		file{newFile(t, 999).path, f.digest, 999}.serve(t, hosts[2])
		f.serveBadly(t, hosts[3], func(s p2p.Stream, rest []byte) { _, _ = s.Write(make([]byte, len(rest))) })
		f.serveBadly(t, hosts[4], func(s p2p.Stream, _ []byte) { _, _ = io.Copy(io.Discard, s) })
		time.Sleep(time.Second)
		hosts[5].Close()
		err := file{}.serve(t, hosts[0]).Fetch(t.Context(), f.from(hosts[1:]...), scratch(t))
		for i, cause := range []string{"no such file [2J", "its copy is 999 bytes", errCorrupt.Error(), errSilent.Error(), "cannot reach"} {
			if want := fmt.Sprintf("from %s: %s", hosts[i+1].ID(), cause); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%q is not in: %v", want, err)
			}
		}
	})
}

func TestCancellingEndsAFetch(t *testing.T) {
	f, source := newFile(t, 1000), nettest.Start(t, network.Config{})
	ctx, cancel := context.WithCancel(t.Context())
	f.serveBadly(t, source, func(s p2p.Stream, _ []byte) {
		cancel()
		_, _ = io.Copy(io.Discard, s)
	})
	if err := (file{}).serve(t, nettest.Join(t, source, network.Worker)).Fetch(ctx, f.from(source), scratch(t)); !errors.Is(err, context.Canceled) {
		t.Fatalf("got %v", err)
	}
}

func TestTransferOutlastsTheRelaysDefaultCaps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sim, authority := nettest.NewSim(t), nettest.Found(t)
		gateway := nettest.Start(t, network.Config{StateDir: authority.StateDir, Options: sim.Options(0, nettest.Link{})})
		var hosts [2]*network.Network
		for i := range hosts {
			// Each has an address that leads nowhere, as behind a NAT.
			hosts[i] = nettest.Start(t, network.Config{
				StateDir: authority.Member(t, network.Worker), Peers: gateway.Addrs(), Options: sim.Options(i+1, nettest.Link{}), Announce: []string{sim.Addr(99)},
			})
		}
		f := newFile(t, 1<<20) // the caps are 128 KiB and two minutes
		f.serveBadly(t, hosts[1], func(s p2p.Stream, rest []byte) {
			if len(rest) != 1<<20 || !strings.Contains(s.Conn().RemoteMultiaddr().String(), "p2p-circuit") {
				t.Errorf("asked for %d bytes over %s", len(rest), s.Conn().RemoteMultiaddr())
			}
			for part := range slices.Chunk(rest, 32<<10) {
				time.Sleep(5 * time.Second)
				_, _ = s.Write(part)
			}
		})
		f.fetch(t, file{}.serve(t, hosts[0]), hosts[1])
	})
}

func TestFileCrossesARelayBetweenClients(t *testing.T) {
	a, b := relayed(t)
	f := newFile(t, 4<<20)
	f.serve(t, a)
	f.fetch(t, file{}.serve(t, b), a)
}

func FuzzAsk(f *testing.F) {
	served := newFile(f, 100)
	s := &Service{open: func(_ peer.ID, _, digest string) (*os.File, error) {
		if strings.Trim(digest, "0123456789abcdef") != "" || len(digest) != 2*digestSize {
			panic("open was given the digest " + digest)
		}
		return os.Open(served.path)
	}}
	for _, a := range []ask{{Digest: served.digest, Offset: 1}, {Digest: served.digest, Offset: -1}, {Digest: served.digest, Offset: 101}, {Digest: "../key"}} {
		var b bytes.Buffer
		_ = network.WriteMessage(&b, a)
		f.Add(b.Bytes())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var a ask
		if network.ReadMessage(bytes.NewReader(data), &a) != nil {
			return
		}
		if opened, size, err := s.locate("", a); err == nil {
			opened.Close()
			if a.Offset < 0 || a.Offset > size {
				t.Fatalf("granted offset %d of %d", a.Offset, size)
			}
		}
	})
}
