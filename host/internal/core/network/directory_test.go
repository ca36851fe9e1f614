package network_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

func TestAmongMembersOnlyAnInvitationsNameCountsForAccess(t *testing.T) {
	authority := nettest.Found(t)
	founder := nettest.Start(t, network.Config{StateDir: authority.StateDir})
	addrs, err := network.ParseAddrs(founder.Addrs())
	require.NoError(t, err)
	terms := membership.Invitation{Name: "lab", Roles: membership.AllRoles(), Uses: 1, Expires: time.Now().Add(time.Hour)}
	token, err := authority.Invite(terms, addrs, time.Now())
	require.NoError(t, err)
	invited := nettest.Start(t, network.Config{Join: token.Encode(), Name: "other"})
	posing := nettest.Start(t, network.Config{StateDir: authority.Member(t, network.Scheduler), Name: "lab"})

	// Neither need be connected: a work request carries as much.
	judge := nettest.Start(t, network.Config{StateDir: authority.Member(t, network.Worker)})
	for _, n := range []*network.Network{invited, posing} {
		require.NoError(t, judge.Introduce(n.ID(), n.Credential(), network.Scheduler))
	}
	require.True(t, judge.Matches(invited.ID(), []string{"Lab"}))
	require.False(t, judge.Matches(invited.ID(), []string{"other"}))
	require.False(t, judge.Matches(posing.ID(), []string{"lab", "~lab", ""}))
	require.True(t, judge.Matches(posing.ID(), []string{posing.ID().String()}))
	addr := " at /p2p/" + invited.ID().String()
	require.Equal(t, "lab, ~lab"+addr, judge.WithNames(invited.ID().String()+", "+posing.ID().String()+addr))
}

func TestWithoutMembershipANameIsTakenOnTrust(t *testing.T) {
	lab := nettest.Start(t, network.Config{Name: "lab"})
	other := nettest.Join(t, lab)
	nettest.Eventually(t, "the name counts", func() bool { return other.Matches(lab.ID(), []string{"lab"}) })
}
