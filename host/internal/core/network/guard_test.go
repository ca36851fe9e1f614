package network

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/hypha-host/hypha/host/internal/core/membership"
)

const somePeer = "/p2p/12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"

// Nothing here is dialled or listened on.
func TestHostWithoutMembershipKeepsToLoopback(t *testing.T) {
	for addr, allowed := range map[string]bool{
		"/ip4/127.0.0.1/tcp/1":         true,
		"/ip6/::1/udp/1/quic-v1":       true,
		"/dns/localhost/tcp/1":         true,
		"/ip4/0.0.0.0/tcp/1":           false,
		"/ip6/::/tcp/1":                false,
		"/ip4/192.168.1.2/tcp/1":       false,
		"/ip4/192.0.2.1/udp/1/quic-v1": false,
		"/dns4/example.com/tcp/1":      false,
	} {
		if (dialGuard{confined: true}).InterceptAddrDial("", ma.StringCast(addr)) != allowed {
			t.Errorf("dialling %s: want allowed = %v", addr, allowed)
		}
		for _, cfg := range []Config{{Listen: []string{addr}}, {Announce: []string{addr}}, {Peers: []string{addr + somePeer}}} {
			_, err := cfg.parseAddrs(true)
			if (err == nil) != allowed || err != nil && !strings.Contains(err.Error(), "`hypha net init`, join one with --join TOKEN, or use --open") {
				t.Errorf("%s: got %v", addr, err)
			}
			if _, err := cfg.parseAddrs(false); err != nil {
				t.Errorf("%s, for a member: %v", addr, err)
			}
		}
	}
}

// libp2p exempts loopback from its limits, so this asks the limiter directly.
func TestManyHostsMayShareAnAddressUpToTheLimit(t *testing.T) {
	resources, err := newResourceManager(false)
	if err != nil {
		t.Fatal(err)
	}
	defer resources.Close()
	for i := range maxConnsPerAddress + 1 {
		_, err := resources.OpenConnection(p2p.DirInbound, true, ma.StringCast(fmt.Sprintf("/ip4/192.0.2.1/tcp/%d", i+1)))
		if (err == nil) != (i < maxConnsPerAddress) {
			t.Fatalf("connection %d: %v", i+1, err)
		}
	}
}

func TestPeersStreamsAreLimited(t *testing.T) {
	resources, err := newResourceManager(false)
	if err != nil {
		t.Fatal(err)
	}
	defer resources.Close()
	for i := range maxStreamsPerPeer + 1 {
		if _, err := resources.OpenStream("greedy", p2p.DirInbound); (err == nil) != (i < maxStreamsPerPeer) {
			t.Fatalf("stream %d: %v", i+1, err)
		}
	}
	if _, err := resources.OpenStream("other", p2p.DirInbound); err != nil {
		t.Error(err)
	}
}

func TestStrangersGreetingsAreLimited(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(Config{})
		n.required[helloProtocol] = Anyone
		served := 0
		for n.refuse("eager", helloProtocol) == p2p.StreamNoError {
			served++
		}
		if served != 10*greetingsPerSecond || n.refuse("other", helloProtocol) != p2p.StreamNoError {
			t.Errorf("served %d, or refused another peer", served)
		}
	})
}

func TestAddressesFromPeersCannotOverflowAGreetingOrActOnATerminal(t *testing.T) {
	named := func(name string) string { return "/dns4/" + name + "/tcp/1" }
	longest := named(strings.Repeat("a", 253))
	heard := heardAddrs([]string{named(strings.Repeat("a", 60_000)), named("\x1b[2J"), named("<>"), longest, "/ip6zone/eth0/ip6/fe80::1/udp/1/quic-v1"})
	if len(heard) != 2 || heard[0].String() != longest {
		t.Fatalf("kept %.100q", formatAddrs(heard, ""))
	}
	addrs := slices.Repeat([]string{strings.Repeat("a", maxAddrLength)}, maxAnchorAddrs)
	fullest := hello{
		Credential: Credential{Roles: membership.AllRoles(), Certificate: make([]byte, 2048)},
		Addrs:      slices.Repeat([]string{longest}, maxAddrs),
		Gateways:   slices.Repeat([]location{{Addrs: addrs}}, maxGateways),
	}
	if err := WriteMessage(io.Discard, fullest); err != nil {
		t.Error(err)
	}
}

func TestDialPrefersTCPNearbyQUICAfarAndARelayLast(t *testing.T) {
	for _, order := range [][]string{
		{"/ip4/10.0.0.1/tcp/1", "/ip4/10.0.0.1/udp/1/quic-v1", "/ip4/10.0.0.2/tcp/1" + somePeer + "/p2p-circuit"},
		{"/dns4/example.com/udp/1/quic-v1", "/dns4/example.com/tcp/1", somePeer + "/p2p-circuit"},
	} {
		ranked := rankAddrs(heardAddrs(order))
		if len(ranked) != 3 || ranked[0].Delay != 0 || ranked[1].Delay <= 0 || ranked[2].Delay <= ranked[1].Delay {
			t.Errorf("ranked %v", ranked)
		}
	}
}

// FuzzMessage gives the same bytes to every message that this package reads.
func FuzzMessage(f *testing.F) {
	authority, err := membership.StoreIn(f.TempDir()).Init(time.Now())
	if err != nil {
		f.Fatal(err)
	}
	root, member := authority.Root(), authority.Host()
	der, err := authority.Issue(member, []Role{Worker}, time.Now())
	if err != nil {
		f.Fatal(err)
	}
	for _, seed := range []any{
		hello{Credential: Credential{Roles: []Role{Worker, Gateway}, Certificate: der}, Addrs: []string{"/ip4/127.0.0.1/tcp/1", somePeer}, Gateways: []location{{member, []string{"/"}}}},
		[]membership.Revocation{{Peer: member, Signature: make([]byte, 64)}},
		enrolment{}, grant{Refusal: "no\x1b[2J"},
	} {
		body, _ := json.Marshal(seed)
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		n := newNetwork(Config{Now: time.Now})
		n.root = &root
		read := func(v any) bool {
			_ = ReadMessage(bytes.NewReader(body), v)
			return ReadMessage(bytes.NewReader(append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)), v) == nil
		}
		var h hello
		if read(&h) {
			if n.Verify(member, h.Credential, Gateway) == nil {
				t.Error("a role was granted that the certificate lacks")
			}
			rankAddrs(byUsefulness(heardAddrs(h.Addrs)))
			if strings.ContainsAny(refusal(h.Refusal).Error(), "\x1b\r\n") {
				t.Error("a refusal carried a control character")
			}
		}
		var revs []membership.Revocation
		if read(&revs) && len(n.adopt(revs)) > 0 {
			t.Error("an unsigned revocation was adopted")
		}
		var e enrolment
		if read(&e) {
			if _, err := authority.Enrol(e.Secret, member, time.Now()); err == nil {
				t.Error("enrolled without an invitation")
			}
		}
		var g grant
		if read(&g) && n.accept(g) == nil {
			t.Error("accepted a certificate for another host")
		}
	})
}
