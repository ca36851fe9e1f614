package dashboard

import (
	"slices"

	"github.com/hypha-host/hypha/host/internal/core/network"
)

// healthFault says why a host cannot do its part, or is empty. A gateway is
// well alone, since others come to it.
func healthFault(s network.Status) string {
	switch {
	case s.Twin:
		return network.TwinCause
	case len(s.Anchors) > 0 && len(s.Peers) == 0 && !slices.Contains(s.Roles, network.Gateway):
		return "cut off from its network; run `hypha doctor`"
	}
	return ""
}
