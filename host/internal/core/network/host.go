package network

import (
	"context"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p"
	kad "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/routing"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
)

// newHost builds a libp2p host behind the gate. It does not listen yet, unless
// it is simulated, and so could not dial otherwise.
func (n *Network) newHost(key crypto.PrivKey, announce []ma.Multiaddr) error {
	resources, err := newResourceManager(n.cfg.Open)
	if err != nil {
		return err
	}
	most := maxConns
	if n.cfg.Open {
		most = maxOpenConns
	}
	conns, err := connmgr.NewConnManager(most*3/4, most*7/8)
	if err != nil {
		resources.Close()
		return err
	}
	opts := []libp2p.Option{
		libp2p.Identity(key),
		libp2p.UserAgent("hypha"),
		libp2p.Security(tls.ID, tls.New), // first, because it is the faster
		libp2p.Security(noise.ID, noise.New),
		libp2p.ResourceManager(resources),
		libp2p.ConnectionManager(conns),
		libp2p.ConnectionGater(dialGuard{confined: n.confined(), isDown: n.anchors.isDown}),
		libp2p.AddrsFactory(func(own []ma.Multiaddr) []ma.Multiaddr {
			if len(announce) > 0 {
				own = announce
			}
			return slices.Concat(own, n.anchors.circuits())
		}),
		libp2p.SwarmOpts(swarm.WithDialRanker(rankAddrs)),
		// A gateway that is down for a while must not get UDP or IPv6 written off.
		libp2p.UDPBlackHoleSuccessCounter(nil),
		libp2p.IPv6BlackHoleSuccessCounter(nil),
		libp2p.DisableMetrics(),
	}
	if n.cfg.Open {
		opts = append(opts, openPeerstore)
	}
	if n.cfg.Options != nil {
		opts = append(opts, n.cfg.Options...)
	} else {
		// With SO_REUSEPORT, two hosts could share a port and not be told.
		opts = append(opts, libp2p.Transport(tcp.NewTCPTransport, tcp.DisableReuseport()), libp2p.Transport(quic.NewTransport))
		if n.Private() && (len(n.cfg.Roles) == 0 || slices.Contains(n.cfg.Roles, Gateway)) {
			opts = append(opts, libp2p.EnableNATService())
		}
	}
	var simulated []ma.Multiaddr // held back, so that no stream arrives before the gate
	opts = append(opts, func(cfg *libp2p.Config) error {
		simulated, cfg.ListenAddrs = cfg.ListenAddrs, nil
		return nil
	})
	if n.host, err = libp2p.New(opts...); err != nil {
		return fmt.Errorf("starting libp2p: %w", err)
	}
	n.host.Network().SetStreamHandler(n.admit)
	return n.host.Network().Listen(simulated...)
}

// newAddressBook starts the Kademlia that maps peer ids to addresses.
func (n *Network) newAddressBook() (*kad.IpfsDHT, error) {
	mode := kad.Mode(kad.ModeServer)
	if n.cfg.Client {
		mode = kad.Mode(kad.ModeClient)
	}
	if n.cfg.Open {
		return kad.New(n.host, append(limitKademlia(), mode)...)
	}
	// Gateways and bootstrap peers know the address of everyone connected to
	// them. Asking only those spares members a mesh of relayed connections.
	return kad.New(memberHost{n.host, n.contacts, n.dial}, mode,
		kad.ProtocolPrefix("/hypha"), kad.DisableProviders(), kad.DisableValues(), kad.DisableAutoRefresh(),
		kad.RoutingTableFilter(func(_ any, p peer.ID) bool { return n.anchors.isAnchor(p) || n.Has(p, Gateway) }))
}

// Host returns the libp2p host for protocols that any member may use. It finds
// peers by id, and neither opens streams to non-members nor serves them.
func (n *Network) Host() host.Host { return memberHost{n.host, n.contacts, n.anchors.reach} }

// ConnectedHost is like Host, but opens streams only on existing connections.
func (cs *contacts) ConnectedHost() host.Host {
	return memberHost{cs.host, cs, func(_ context.Context, p peer.ID) error {
		if !cs.isConnected(p) {
			return p2p.ErrNoConn
		}
		return nil
	}}
}

type memberHost struct {
	host.Host
	n       *contacts
	connect func(context.Context, peer.ID) error
}

func (h memberHost) Connect(ctx context.Context, info peer.AddrInfo) error {
	h.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
	if noDial, _ := p2p.GetNoDial(ctx); !noDial && !h.n.isConnected(info.ID) {
		if err := h.connect(ctx, info.ID); err != nil {
			return err
		}
	}
	return h.n.Check(ctx, info.ID, Member)
}

func (h memberHost) NewStream(ctx context.Context, p peer.ID, ids ...protocol.ID) (p2p.Stream, error) {
	if err := h.Connect(ctx, peer.AddrInfo{ID: p}); err != nil {
		return nil, err
	}
	return h.Host.NewStream(p2p.WithNoDial(ctx, "connected above"), p, ids...)
}

// NewStream opens a stream to a member, wherever it is.
func (n *Network) NewStream(ctx context.Context, p peer.ID, id protocol.ID) (p2p.Stream, error) {
	return n.Host().NewStream(ctx, p, id)
}

// Router returns the address book as a place for peers to meet. On an open
// network that is the Kademlia of IPFS.
func (n *node) Router() routing.ContentRouting { return n.kad }
