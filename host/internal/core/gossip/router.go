package gossip

import (
	"context"
	"log/slog"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/hypha-host/hypha/host/internal/network"
)

var protocols = []protocol.ID{pubsub.GossipSubID_v12, pubsub.FloodSubID}

// newRouter makes gateways flood, and all others mesh. A gossipsub peer always
// sends to one that floods, so a request reaches every gateway, and through
// them every worker, however many share one.
func newRouter(ctx context.Context, n *network.Network) (*pubsub.PubSub, error) {
	h := attentiveHost{n.ConnectedHost()}
	opts := []pubsub.Option{
		pubsub.WithLogger(slog.New(slog.DiscardHandler)),
		pubsub.WithMaxMessageSize(2 * MaxSize),
		pubsub.WithPeerOutboundQueueSize(queueLength),
		pubsub.WithValidateQueueSize(queueLength),
		pubsub.WithSubscriptionFilter(pubsub.NewAllowlistSubscriptionFilter(topicName)),
	}
	if n.Has(n.ID(), network.Gateway) {
		return pubsub.NewFloodSub(ctx, h, opts...)
	}
	return pubsub.NewGossipSub(ctx, h, append(opts,
		pubsub.WithFloodPublish(true), pubsub.WithGossipSubProtocols(protocols, pubsub.GossipSubDefaultFeatures))...)
}

// An attentiveHost tells pubsub of every peer that opens a gossip stream.
// pubsub relies on identify's pushes to learn of a peer that began to gossip
// after connecting, and libp2p drops those past ten from one subnet.
type attentiveHost struct{ host.Host }

func (h attentiveHost) SetStreamHandler(id protocol.ID, handler p2p.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s p2p.Stream) {
		if updates, err := h.EventBus().Emitter(new(event.EvtPeerProtocolsUpdated)); err == nil {
			p, added := s.Conn().RemotePeer(), []protocol.ID{pubsub.FloodSubID, id}
			// Neither fails but on a host that is closing.
			_ = h.Peerstore().AddProtocols(p, added...)
			_ = updates.Emit(event.EvtPeerProtocolsUpdated{Peer: p, Added: added})
			updates.Close()
		}
		handler(s)
	})
}
