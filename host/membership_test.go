package host

import (
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"

	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/core/rpc"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/sdk"
)

// Who may use each protocol and method. A host that serves anything without a
// row here fails the tests below.
var (
	protocolRoles = map[protocol.ID]network.Role{
		"/hypha/hello/1":    network.Anyone,
		"/hypha/enrol/1":    network.Anyone,
		"/hypha/renew/1":    network.Member,
		"/hypha/revoke/1":   network.Member,
		"/hypha/rpc/1":      network.Member,
		"/hypha/transfer/1": network.Member,
		"/hypha/tunnel/1":   network.Scheduler,
		"/hypha/tunnel/2":   network.Scheduler,
		"/hypha/dht/1.0.0":  network.Member,
		"/hypha/kad/1.0.0":  network.Member,

		"/floodsub/1.0.0":                  network.Member,
		"/meshsub/1.2.0":                   network.Member,
		"/ipfs/id/1.0.0":                   network.Member,
		"/ipfs/id/push/1.0.0":              network.Member,
		"/ipfs/ping/1.0.0":                 network.Member,
		"/libp2p/autonat/1.0.0":            network.Member,
		"/libp2p/dcutr":                    network.Member,
		"/libp2p/circuit/relay/0.2.0/hop":  network.Member,
		"/libp2p/circuit/relay/0.2.0/stop": network.Member,
	}
	methodRoles = map[string]network.Role{
		"lease.renew":     network.Scheduler,
		"lease.release":   network.Scheduler,
		"task.order":      network.Scheduler,
		"auction.reply":   network.Worker,
		"auction.decline": network.Member,
		"auction.freed":   network.Worker,
		"task.report":     network.Worker,
		"task.log":        network.Worker,
		"task.deliver":    network.Worker,
		"job.peers":       network.Worker,
		"job.submit":      network.Scheduler,
		"job.list":        network.Scheduler,
		"job.act":         network.Scheduler,
		"job.logs":        network.Scheduler,
		"job.export":      network.Scheduler,
		"job.take":        network.Scheduler,
	}
)

func startMember(t *testing.T, stateDir string) *Host {
	h, err := Start(t.Context(), Config{
		StateDir: stateDir, Listen: []string{nettest.Loopback}, InProcess: true, Stock: []sdk.Plugin{cheapest.Plugin(), profit.Plugin()},
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { h.Close() })
	return h
}

func allRolesBut(role network.Role) []network.Role {
	return slices.DeleteFunc(membership.AllRoles(), func(r network.Role) bool { return r == role })
}

// A visitor is a plain libp2p peer that shows any certificate, claims every
// role, and carries on whatever the answer.
type visitor struct {
	t           *testing.T
	network     p2p.Network
	target      peer.ID
	certificate []byte
}

func newVisitor(t *testing.T, target *Host, certify func(peer.ID) []byte) visitor {
	h, err := libp2p.New(libp2p.NoListenAddrs)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { h.Close() })
	// A host hangs up on a member that will not hear of revocations.
	h.SetStreamHandler("/hypha/revoke/1", func(s p2p.Stream) {
		defer s.Close()
		_ = errors.Join(network.ReadMessage(s, new(any)), network.WriteMessage(s, struct{}{}))
	})
	info, err := peer.AddrInfoFromString(target.Addrs()[0])
	if err != nil {
		t.Fatal(err)
	}
	h.Peerstore().AddAddrs(info.ID, info.Addrs, time.Hour)
	return visitor{t, h.Network(), info.ID, certify(h.ID())}
}

func (v visitor) open(id protocol.ID) (p2p.Stream, error) {
	s, err := v.network.NewStream(v.t.Context(), v.target)
	if err != nil {
		return nil, err
	}
	return s, multistream.SelectProtoOrFail(id, s)
}

// greet returns the host's reason for refusing the visitor, if it has one.
func (v visitor) greet() string {
	var reply struct{ Refusal string }
	s, err := v.open("/hypha/hello/1")
	if err == nil {
		defer s.Close()
		err = errors.Join(network.WriteMessage(s, network.Credential{Roles: membership.AllRoles(), Certificate: v.certificate}), network.ReadMessage(s, &reply))
	}
	if err != nil {
		v.t.Fatal(err)
	}
	return reply.Refusal
}

// try returns the code with which the gate turns a protocol away, or 0.
func (v visitor) try(id protocol.ID) p2p.StreamErrorCode {
	s, err := v.open(id)
	if err == nil {
		defer s.Close()
		_ = s.CloseWrite() // the read reports any reset
		_, err = io.ReadAll(s)
	}
	if reset, ok := errors.AsType[*p2p.StreamError](err); ok && (reset.ErrorCode == network.NotMember || reset.ErrorCode == network.WrongRole) {
		return reset.ErrorCode
	}
	return 0
}

func TestEveryProtocolRefusesOutsidersAndTheWrongRole(t *testing.T) {
	authority, other := nettest.Found(t), nettest.Found(t)
	issue := func(a nettest.Authority, age time.Duration, roles ...network.Role) func(peer.ID) []byte {
		return func(id peer.ID) []byte {
			der, err := a.Issue(id, roles, time.Now().Add(-age))
			if err != nil {
				t.Fatal(err)
			}
			return der
		}
	}
	all := membership.AllRoles()
	valid := issue(authority, 0, all...)
	founder := startMember(t, authority.StateDir)
	// A host that is no gateway gossips by another protocol.
	plain := startMember(t, authority.Member(t, allRolesBut(network.Gateway)...))
	plain.api.Network.Remember(founder.ID(), founder.Addrs())
	if err := plain.api.Network.Host().Connect(t.Context(), peer.AddrInfo{ID: founder.ID()}); err != nil {
		t.Fatal(err)
	}

	for _, h := range []*Host{founder, plain} {
		revoked := make(chan peer.ID, 2)
		h.api.Network.OnRevoke(func(p peer.ID) { revoked <- p })
		outsiders := map[error]visitor{
			membership.ErrNoCertificate: newVisitor(t, h, func(peer.ID) []byte { return nil }),
			membership.ErrOtherNetwork:  newVisitor(t, h, issue(other, 0, all...)),
			membership.ErrExpired:       newVisitor(t, h, issue(authority, membership.Lifetime+time.Hour, all...)),
			membership.ErrOtherPeer:     newVisitor(t, h, func(peer.ID) []byte { return valid(founder.ID()) }),
			membership.ErrRevoked: newVisitor(t, h, func(id peer.ID) []byte {
				der := valid(id)
				if err := authority.Revoke(id); err != nil {
					t.Fatal(err)
				}
				for <-revoked != id {
				}
				return der
			}),
		}
		member := newVisitor(t, h, valid)

		for id, enforced := range h.api.Network.Protocols() {
			role := protocolRoles[id]
			if role != enforced {
				t.Errorf("%s is served to %q, and its row says %q", id, enforced, role)
			}
			if role != enforced || role == network.Anyone {
				continue
			}
			if refusal, code := member.greet(), member.try(id); refusal != "" || code != 0 {
				t.Errorf("%s: a member was refused: %q, code %#x", id, refusal, code)
			}
			for reason, v := range outsiders {
				if refusal, code := v.greet(), v.try(id); !strings.Contains(refusal, reason.Error()) || code != network.NotMember {
					t.Errorf("%s: for %q, got %q and code %#x", id, reason, refusal, code)
				}
				// The host would otherwise hang up at a moment of its choosing.
				_ = v.network.ClosePeer(h.ID())
			}
			if role != network.Member {
				v := newVisitor(t, h, issue(authority, 0, allRolesBut(role)...))
				if refusal, code := v.greet(), v.try(id); refusal != "" || code != network.WrongRole {
					t.Errorf("%s: for the wrong role, got %q and code %#x", id, refusal, code)
				}
			}
		}
	}
}

// Outsiders reach no method, since they are refused the protocol that carries them.
func TestEveryMethodRefusesTheWrongRole(t *testing.T) {
	authority := nettest.Found(t)
	h := startMember(t, authority.StateDir)
	if served := h.calls.Methods(); !maps.Equal(served, methodRoles) {
		t.Errorf("the host serves\n%v, and the rows say\n%v", served, methodRoles)
	}
	for _, granted := range membership.AllRoles() {
		calls := rpc.New(nettest.Start(t, network.Config{StateDir: authority.Member(t, granted), Peers: h.Addrs()}))
		t.Cleanup(calls.Close)
		for name, role := range methodRoles {
			// No method takes a number, so a caller that gets past the check is told so.
			_, err := rpc.Method[int, any]{Name: name}.Call(t.Context(), calls, h.ID(), 0)
			want := "wrong role"
			if role == granted || role == network.Member {
				want = "malformed request"
			}
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s, called by a %s: got %v, want %q", name, granted, err, want)
			}
		}
	}
}
