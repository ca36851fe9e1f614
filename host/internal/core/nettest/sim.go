package nettest

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/x/simlibp2p"
	"github.com/marcopolo/simnet"
)

// Mbit is a megabit a second.
const Mbit = 1_000_000

// A Link is a simulated host's connection to the rest of the world.
type Link struct {
	BitsPerSecond int           // in each direction; default 1 Gbit/s
	Latency       time.Duration // one way; a packet pays its sender's and its receiver's; default 1 ms
}

// A Sim is a simulated network, for use inside synctest.Test.
type Sim struct {
	net simnet.Simnet

	mu      sync.Mutex
	latency map[string]time.Duration // by IP address
	cut     map[string]bool
}

// NewSim starts a simulated network that lasts until the test ends. Hosts must
// be closed before then, as they are if their own clean-ups are added later.
func NewSim(t testing.TB) *Sim {
	s := &Sim{latency: map[string]time.Duration{}, cut: map[string]bool{}}
	s.net.Logger = slog.New(slog.DiscardHandler)
	s.net.LatencyFunc = func(p *simnet.Packet) time.Duration {
		s.mu.Lock()
		defer s.mu.Unlock()
		from, to := p.From.(*net.UDPAddr).IP.String(), p.To.(*net.UDPAddr).IP.String()
		if s.cut[from] || s.cut[to] {
			return 1000 * time.Hour // the router has no other way to lose a packet
		}
		return s.latency[from] + s.latency[to]
	}
	s.net.Start()
	t.Cleanup(func() {
		s.net.Close()
		time.Sleep(time.Minute) // for the timers that libp2p leaves behind
	})
	return s
}

// ip is from the range set aside for benchmarks, which is routed nowhere.
func ip(i int) string { return fmt.Sprintf("198.18.%d.%d", i/250, i%250+1) }

// Addr returns the address of host number i, without its peer id.
func (s *Sim) Addr(i int) string { return "/ip4/" + ip(i) + "/udp/8000/quic-v1" }

// Options returns Config.Options for host number i. Start hosts one at a time.
// A restarted host may use its old number, with new options.
func (s *Sim) Options(i int, link Link) []libp2p.Option {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latency[ip(i)] = cmp.Or(link.Latency, time.Millisecond)
	delete(s.cut, ip(i))
	each := simnet.LinkSettings{BitsPerSecond: cmp.Or(link.BitsPerSecond, 1000*Mbit)}
	return []libp2p.Option{
		libp2p.Transport(quic.NewTransport),
		libp2p.ListenAddrStrings(s.Addr(i)),
		simlibp2p.QUICSimnet(&s.net, simnet.NodeBiDiLinkSettings{Uplink: each, Downlink: each}),
		libp2p.DisableIdentifyAddressDiscovery(), // it stalls the simulated clock
	}
}

// Delay changes the latency of host number i.
func (s *Sim) Delay(i int, latency time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latency[ip(i)] = latency
}

// Cut loses every packet to or from host number i, until Mend or its restart.
func (s *Sim) Cut(i int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.cut[ip(i)] = true
}

// Mend undoes Cut.
func (s *Sim) Mend(i int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.cut, ip(i))
}
