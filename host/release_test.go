package host

import (
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A member's certificate expires, so these hosts' clocks stand at the day after
// it was issued. The scripts in e2e open the rest of what the release stored.
func TestAReleasedMemberStillJoinsItsFounder(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, exec.Command("tar", "-C", dir, "-xzf", "../e2e/testdata/release/0abd84d.tar.gz").Run())
	start := func(name, role string, peers ...string) *Host {
		h, err := Start(t.Context(), Config{
			StateDir: filepath.Join(dir, name), Roles: []string{role}, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Peers: peers,
			InProcess: true, ClockOffset: time.Until(time.Date(2026, 12, 25, 0, 0, 0, 0, time.UTC)),
		})
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, h.Close()) })
		return h
	}
	founder := start("founder", "gateway")
	member := start("member", "worker", founder.Addrs()...)
	require.NoError(t, founder.api.Network.Check(t.Context(), member.ID(), "worker"))
	require.Error(t, founder.api.Network.Check(t.Context(), member.ID(), "scheduler"))
}
