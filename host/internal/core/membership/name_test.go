package membership

import (
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/stretchr/testify/require"
)

func TestANameBelongsToOneMemberUntilItIsRevoked(t *testing.T) {
	a, first, second := found(t), newPeer(), newPeer()
	named := func(name string) (Token, error) {
		return a.Invite(Invitation{Name: name, Roles: []Role{Worker}, Expires: now.Add(time.Hour), Uses: 1}, nil, now)
	}
	at := now
	join := func(token Token, p peer.ID) string {
		at = at.Add(time.Second)
		return must(a.Root().Verify(must(a.Enrol(token.Secret, p, at)), p, at)).Name
	}
	token := must(named("lab"))
	_, err := named("lab")
	require.ErrorContains(t, err, "is on an invitation")
	require.Equal(t, "lab", join(token, first))
	require.Equal(t, "lab", join(invite(a, 1), first), "a token without a name leaves it")
	require.Equal(t, "attic", join(must(named("attic")), first))

	_, err = named("LAB")
	require.ErrorContains(t, err, "belongs to "+first.String(), "its old certificate still shows it")
	require.ErrorContains(t, a.NameHost("attic", now), "belongs to")
	require.NoError(t, a.Revoke(first))
	require.Equal(t, "lab", join(must(named("lab")), second))

	_, err = named(second.String())
	require.ErrorContains(t, err, "1 to 40")
}
