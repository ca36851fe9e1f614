package gossip

import (
	"context"
	"log/slog"
	"sync"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/hypha-host/hypha/host/internal/core/network"
)

// maxFrame bounds what pubsub sends at once.
const maxFrame = 2 * MaxSize

var protocols = []protocol.ID{pubsub.GossipSubID_v12, pubsub.FloodSubID}

// newRouter makes gateways flood, and all others mesh. A gossipsub peer always
// sends to one that floods, so a request reaches every gateway, and through
// them every worker, however many share one.
func newRouter(ctx context.Context, n *network.Network, h *attentiveHost) (*pubsub.PubSub, error) {
	opts := []pubsub.Option{
		pubsub.WithLogger(slog.New(slog.DiscardHandler)),
		pubsub.WithMaxMessageSize(maxFrame),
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
type attentiveHost struct {
	host.Host
	inbound sync.Map // each peer's latest stream
}

func (h *attentiveHost) SetStreamHandler(id protocol.ID, handler p2p.StreamHandler) {
	h.Host.SetStreamHandler(id, func(s p2p.Stream) {
		p, in := s.Conn().RemotePeer(), newInbound(s)
		h.inbound.Store(p, in)
		defer h.inbound.CompareAndDelete(p, in)
		h.introduce(p, pubsub.FloodSubID, id)
		in.serve(handler)
	})
}

// introduce has pubsub open a stream to p, unless it has one.
func (h *attentiveHost) introduce(p peer.ID, speaks ...protocol.ID) {
	if updates, err := h.EventBus().Emitter(new(event.EvtPeerProtocolsUpdated)); err == nil {
		// Neither fails but on a host that is closing.
		_ = h.Peerstore().AddProtocols(p, speaks...)
		_ = updates.Emit(event.EvtPeerProtocolsUpdated{Peer: p, Added: speaks})
		updates.Close()
	}
}

// mend gives pubsub back what it may have lost of p, and touches nothing else.
func (h *attentiveHost) mend(p peer.ID) {
	h.introduce(p, pubsub.FloodSubID)
	if in, ok := h.inbound.Load(p); ok {
		in.(*inbound).repeat.Ring()
	}
}
