// Package nettest starts networks for tests, on loopback or in simulation.
package nettest

import (
	"testing"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

// Loopback is a listen address that keeps even a member off other interfaces.
const Loopback = "/ip4/127.0.0.1/tcp/0"

// Start runs a network until the test ends. Unless cfg says otherwise, it has
// a state folder of its own, and listens on loopback.
func Start(t testing.TB, cfg network.Config) *network.Network {
	t.Helper()
	if cfg.StateDir == "" {
		cfg.StateDir = t.TempDir()
	}
	if cfg.Listen == nil && cfg.Options == nil {
		cfg.Listen = []string{Loopback}
	}
	n, err := network.Start(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { n.Close() })
	return n
}

// Join runs a network on loopback, without membership, connected to via.
func Join(t testing.TB, via *network.Network, roles ...network.Role) *network.Network {
	t.Helper()
	return Start(t, network.Config{Roles: roles, Peers: via.Addrs()})
}

// Eventually waits for a condition, for far longer than it should need.
func Eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// An Authority is a network's founder.
type Authority struct {
	*membership.Authority
	StateDir string // start the founder's host on this
}

// Found makes a network with membership.
func Found(t testing.TB) Authority {
	t.Helper()
	dir := t.TempDir()
	a, err := membership.StoreIn(dir).Init(time.Now())
	if err != nil {
		t.Fatal(err)
	}
	return Authority{a, dir}
}

// Token invites one host to join through addrs, which are the founder's.
func (a Authority) Token(t testing.TB, addrs []string, roles ...network.Role) string {
	t.Helper()
	parsed, err := network.ParseAddrs(addrs)
	if err != nil {
		t.Fatal(err)
	}
	token, err := a.Invite(membership.Invitation{Roles: roles, Expires: time.Now().Add(time.Hour), Uses: 1}, parsed, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	return token.Encode()
}

// Member returns the state folder of a host that has already enrolled.
func (a Authority) Member(t testing.TB, roles ...network.Role) string {
	t.Helper()
	dir := t.TempDir()
	store := membership.StoreIn(dir)
	_, id, err := store.Identity()
	if err != nil {
		t.Fatal(err)
	}
	der, err := a.Issue(id, roles, time.Now())
	if err != nil {
		t.Fatal(err)
	}
	if err := store.SaveCard(membership.Card{Root: a.Root(), Authority: a.Host(), Certificate: der}); err != nil {
		t.Fatal(err)
	}
	return dir
}
