package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/hypha-host/hypha/host/internal/core/network"
)

// checkClock goes by the median peer, so that one wrong peer does not mislead it.
func checkClock(s network.Status) finding {
	if len(s.Peers) == 0 || s.Open {
		return findingf(checkSkipped, "no peer has told its time")
	}
	const fix = "turn on time synchronisation, as with `timedatectl set-ntp true`, on whichever machine is wrong; then restart its host"
	peers := slices.SortedFunc(slices.Values(s.Peers), func(a, b network.Peer) int { return cmp.Compare(a.ClockOffset.Abs(), b.ClockOffset.Abs()) })
	usual, worst := peers[(len(peers)-1)/2], peers[len(peers)-1]
	describe := func(p network.Peer) string {
		if p.ClockOffset > 0 {
			return p.ClockOffset.Round(time.Second).String() + " behind"
		}
		return (-p.ClockOffset).Round(time.Second).String() + " ahead of"
	}
	switch {
	case usual.ClockOffset.Abs() > network.MaxClockOffset+usual.RTT:
		return findingf(checkFailed, "it is %s its peers', so DHT records expire at the wrong time", describe(usual)).withFix(fix)
	case worst.ClockOffset.Abs() > network.MaxClockOffset+worst.RTT:
		return findingf(checkWarning, "it is %s that of %s, but agrees with most", describe(worst), worst.ID).withFix(fix)
	}
	return findingf(checkPassed, "within %s of every peer", network.MaxClockOffset)
}

func checkGateways(s network.Status) finding {
	var faults []string
	fix := "see that the host there is running, that its port is open to TCP and UDP, and that the address is the one in its `hypha status`"
	for _, a := range s.Anchors {
		if a.Error != "" {
			faults = append(faults, fmt.Sprintf("%s: %s", a.ID, a.Error))
		}
		if a.Refused {
			fix = "get a token from `hypha net invite` on that network's authority, and run `hypha host --join TOKEN` with a new --state"
		}
	}
	connected := len(s.Anchors) - len(faults)
	detail := strings.Join(append([]string{fmt.Sprintf("%d of %d connected", connected, len(s.Anchors))}, faults...), "\n")
	gateway := slices.Contains(s.Roles, network.Gateway)
	switch {
	case len(faults) > 0 && connected == 0 && len(s.Peers) == 0:
		return findingf(checkFailed, "%s", detail).withFix(fix)
	case len(faults) > 0:
		return findingf(checkWarning, "%s", detail).withFix(fix)
	case connected > 0:
		return findingf(checkPassed, "%s", detail)
	case gateway:
		return findingf(checkPassed, "this host is the only one that it knows of")
	}
	return findingf(checkWarning, "the host knows of none").withFix("name one with --peer, or add gateway to --roles")
}

func checkReachability(s network.Status) finding {
	const open = "open its port to TCP and UDP, and give the outside address with --announce"
	relays := 0
	for _, a := range s.Anchors {
		if a.Relays {
			relays++
		}
	}
	listens := slices.DeleteFunc(s.DirectAddrs(), manet.IsIPLoopback)
	switch {
	case s.Reachability == "public":
		return findingf(checkPassed, "peers have dialled it at a public address")
	case !s.Private && len(listens) == 0:
		return findingf(checkPassed, "from this machine only")
	case s.Reachability == "private" && s.Private && slices.Contains(s.Roles, network.Gateway) && relays == 0:
		return findingf(checkWarning, "it is a gateway, but cannot be dialled from the internet").withFix(open)
	case relays > 0:
		return findingf(checkPassed, "gateways relay for it where it cannot be dialled (%d now)", relays)
	case len(listens) > 0:
		return findingf(checkPassed, "it listens at %s; no peer has confirmed that from the internet", listens[0])
	}
	return findingf(checkWarning, "no other machine can reach it: it listens on no outside address, and has no relay").
		withFix("start it without --listen and --client, or connect it to a gateway")
}
