package dashboard

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/network"
)

func TestHostIsUnhealthyWhenCutOffOrCopied(t *testing.T) {
	anchors := []network.AnchorStatus{{}}
	require.Empty(t, healthFault(network.Status{}))
	require.Empty(t, healthFault(network.Status{Anchors: anchors, Peers: []network.Peer{{}}}))
	require.Empty(t, healthFault(network.Status{Anchors: anchors, Roles: []network.Role{network.Gateway}}))
	require.Contains(t, healthFault(network.Status{Anchors: anchors}), "cut off")
	require.Contains(t, healthFault(network.Status{Twin: true}), "copy")
}
