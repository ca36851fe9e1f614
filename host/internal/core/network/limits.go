package network

import (
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	"github.com/libp2p/go-libp2p/x/rate"
)

// libp2p's defaults suit a public swarm of strangers. These suit a classroom
// behind one router, and a model that crosses a relay. docs/network.md lists them.
const (
	maxConns            = 8192
	maxConnsPerAddress  = 1024
	maxConnsPerPeer     = 16
	maxStreamsPerPeer   = 1024 // in each direction
	maxMemoryPerPeer    = 1 << 30
	maxUnnamedStreams   = 4096 // that have yet to name a protocol, or wait at the gate
	connsPerSecond      = 100  // from one address, after a burst of maxConnsPerAddress
	greetingsPerSecond  = 20   // and enrolments, from one peer, after ten times as many
	maxCircuitsPerPeer  = 768
	reservationLifetime = 24 * time.Hour // long, because members judge it by their own clocks
)

// libp2p dials eight of a peer's addresses at once, and has no option for more.
// A machine with a few container bridges has that many that never answer, and
// the one that would answer then waits for their timeouts.
func init() { swarm.DefaultPerPeerRateLimit = max(swarm.DefaultPerPeerRateLimit, 2*maxAddrs) }

func newResourceManager(open bool) (p2p.ResourceManager, error) {
	limits := rcmgr.PartialLimitConfig{
		System:    rcmgr.ResourceLimits{Conns: maxConns},
		Transient: rcmgr.ResourceLimits{ConnsInbound: 2 * maxConnsPerAddress, StreamsInbound: maxUnnamedStreams},
		PeerDefault: rcmgr.ResourceLimits{
			ConnsInbound:    maxConnsPerPeer,
			ConnsOutbound:   maxConnsPerPeer + 2*maxAddrs, // each dial in hand counts as one
			StreamsInbound:  maxStreamsPerPeer,
			StreamsOutbound: maxStreamsPerPeer,
			Memory:          maxMemoryPerPeer,
		},
	}
	if open {
		limitStrangers(&limits)
	}
	const v4, v6 = 32, 56 // what counts as one address
	pace := rate.Limit{RPS: connsPerSecond, Burst: maxConnsPerAddress}
	return rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.Build(rcmgr.InfiniteLimits)),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: v4, ConnCount: maxConnsPerAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: v6, ConnCount: maxConnsPerAddress}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{SubnetRateLimiter: rate.SubnetLimiter{
			IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: v4, Limit: pace}},
			IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: v6, Limit: pace}},
			GracePeriod:      time.Minute,
		}}))
}

// relayResources sets no cap on a circuit's bytes or time: the gate lets only
// members reach the relay.
func relayResources() relay.Resources {
	return relay.Resources{
		ReservationTTL:        reservationLifetime,
		MaxReservations:       maxConns,
		MaxReservationsPerIP:  maxConnsPerAddress,
		MaxReservationsPerASN: maxConns,
		MaxCircuits:           maxCircuitsPerPeer,
		BufferSize:            32 << 10,
	}
}
