// Package gossip spreads schedulers' work requests to every host.
package gossip

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/panics"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

const (
	topicName   = "hypha/worker"
	queueLength = 1024
	// settleTimeout bounds the wait for a new connection's subscription.
	settleTimeout = time.Second
	// deafAfter is the longest that a peer seems unsubscribed before it is mended.
	deafAfter = 5 * time.Second
)

// A Topic is a host's subscription to work requests.
type Topic struct {
	net      *network.Network
	topic    *pubsub.Topic
	validate func(ctx context.Context, from peer.ID, data []byte) error
	pace     *pace
	tasks    *network.Group
}

// Join subscribes. A scheduler's message that validate accepts is passed on to
// peers, and to deliver, which is called for one message at a time.
func Join(n *network.Network, validate func(ctx context.Context, from peer.ID, data []byte) error, deliver func(from peer.ID, data []byte)) (_ *Topic, err error) {
	if n.Open() {
		return nil, errors.New("an open host carries no work requests")
	}
	t := &Topic{net: n, validate: validate, pace: newPace(), tasks: network.NewGroup(n.Context())}
	ctx := t.tasks.Context()
	defer func() {
		if err != nil {
			t.Close()
		}
	}()
	host := &attentiveHost{Host: n.ConnectedHost()}
	router, err := newRouter(ctx, n, host)
	if err != nil {
		return nil, err
	}
	if err := router.RegisterTopicValidator(topicName, t.screen); err != nil {
		return nil, err
	}
	if t.topic, err = router.Join(topicName); err != nil {
		return nil, err
	}
	sub, err := t.topic.Subscribe(pubsub.WithBufferSize(queueLength))
	if err != nil {
		return nil, err
	}
	t.tasks.Go(func() {
		for {
			msg, err := sub.Next(ctx)
			if err != nil {
				return
			}
			_ = panics.Contain(n.Logger(), "answering a work request", func() { deliver(msg.GetFrom(), msg.ValidatorData.([]byte)) }) // nobody waits for it
		}
	})
	t.tasks.Go(func() { t.repair(ctx, host) })
	t.settle(ctx)
	return t, nil
}

// Publish sends data to every host, this one included. If this host's own
// validator rejects it, Publish returns that error and sends nothing.
func (t *Topic) Publish(ctx context.Context, data []byte) error {
	sealed, err := seal(t.net.Credential(), data)
	if err != nil {
		return err
	}
	if data, err = t.admit(ctx, t.net.ID(), sealed); err != nil {
		return err
	}
	t.settle(ctx)
	return t.topic.Publish(ctx, sealed, pubsub.WithValidatorData(data))
}

// screen decides whether a message is delivered and forwarded. Ignoring, unlike
// rejecting, does not blame the peer that passed it on: its validators may differ.
func (t *Topic) screen(ctx context.Context, via peer.ID, msg *pubsub.Message) pubsub.ValidationResult {
	if via == t.net.ID() {
		return pubsub.ValidationAccept // Publish has admitted it
	}
	verdict := pubsub.ValidationIgnore
	t.tasks.Do(func() { // pubsub does not wait for its validators
		data, err := t.admit(ctx, msg.GetFrom(), msg.Data)
		if err != nil {
			t.net.Logger().Debug("dropped a work request", "from", msg.GetFrom(), "error", err)
			return
		}
		msg.ValidatorData, verdict = data, pubsub.ValidationAccept
	})
	return verdict
}

func (t *Topic) admit(ctx context.Context, from peer.ID, sealed []byte) ([]byte, error) {
	credential, data, err := unseal(sealed)
	if err != nil {
		return nil, err
	}
	if err := t.net.Introduce(from, credential, network.Scheduler); err != nil {
		return nil, fmt.Errorf("only a scheduler may publish requests: %w", err)
	}
	if !t.pace.allow(from) {
		return nil, fmt.Errorf("too many work requests; the limit is %d a second", maxRate)
	}
	bug := panics.Contain(t.net.Logger(), "checking a work request", func() { err = t.validate(ctx, from, data) })
	return data, errors.Join(err, bug)
}

// unsubscribed returns the connected members that gossip, but whose
// subscription this host does not have.
func (t *Topic) unsubscribed() []peer.ID {
	subscribed := map[peer.ID]bool{}
	for _, p := range t.topic.ListPeers() {
		subscribed[p] = true
	}
	host := t.net.Host()
	return slices.DeleteFunc(host.Network().Peers(), func(p peer.ID) bool {
		if subscribed[p] || !t.net.Has(p, network.Member) {
			return true
		}
		// No protocols at all means that identify is still under way.
		known, _ := host.Peerstore().GetProtocols(p)
		return len(known) > 0 && !slices.Contains(known, pubsub.FloodSubID)
	})
}

// settle waits briefly for peers that have only just connected, because a
// message goes only to those whose subscription has arrived.
func (t *Topic) settle(ctx context.Context) {
	conns := t.net.Host().Network()
	fresh := func(p peer.ID) bool {
		for _, c := range conns.ConnsToPeer(p) {
			if time.Since(c.Stat().Opened) < deafAfter {
				return true
			}
		}
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	for pause := time.Millisecond; slices.ContainsFunc(t.unsubscribed(), fresh); pause = min(2*pause, 50*time.Millisecond) {
		if !wait.Sleep(ctx, pause) {
			return
		}
	}
}

// repair mends the peers whose subscription was lost. pubsub forgets it when a
// stream dies, and after four such deaths opens no other.
func (t *Topic) repair(ctx context.Context, host *attentiveHost) {
	for wait.Sleep(ctx, deafAfter) {
		for _, p := range t.unsubscribed() {
			if gossips, _ := host.Peerstore().FirstSupportedProtocol(p, pubsub.FloodSubID); gossips != "" {
				t.net.Logger().Debug("mending gossip with a peer", "peer", p)
				host.mend(p)
			}
		}
	}
}

// Close unsubscribes, and waits for validate and deliver to return.
func (t *Topic) Close() {
	for _, id := range protocols {
		t.net.Host().RemoveStreamHandler(id)
	}
	t.tasks.Close()
}
