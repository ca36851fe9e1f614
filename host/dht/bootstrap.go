package dht

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht/internal/carrier"
	"github.com/hypha-host/hypha/host/dht/internal/routing"
)

const rejoinInterval = 2 * time.Second

// Bootstrap joins the network through the given peers, and returns once the
// node knows its neighbourhood. One peer that answers is enough; otherwise the
// error is an [ErrNoPeers] that names each. Either way the node remembers them,
// and tries them again whenever it finds itself alone.
//
// Each peer is asked to call back, and its clock is compared with ours. A failed
// check is logged, or with [StrictBootstrap], returned.
func (d *DHT) Bootstrap(ctx context.Context, peers ...peer.AddrInfo) error {
	peers = slices.DeleteFunc(slices.Clone(peers), func(p peer.AddrInfo) bool { return p.ID == d.host.ID() })
	type outcome struct{ unanswered, failedCheck error }
	outcomes := make(chan outcome, len(peers))
	for _, p := range peers {
		d.group.Go(func() {
			failedCheck, err := d.introduce(p)
			outcomes <- outcome{err, failedCheck}
		})
	}

	var unanswered, failedChecks []error
	waiting, answered := ctx, false
	for range peers {
		o, err := receive(waiting, d, outcomes)
		if err != nil {
			break
		}
		if o.unanswered != nil {
			unanswered = append(unanswered, o.unanswered)
			continue
		}
		failedChecks = append(failedChecks, o.failedCheck)
		if !answered {
			var cancel func()
			waiting, cancel = context.WithTimeout(ctx, d.bootstrapWait)
			defer cancel()
			answered = true
		}
	}
	if err := d.ended(ctx); err != nil {
		return err
	}
	if len(peers) > 0 && !answered {
		return fmt.Errorf("%w: %w", ErrNoPeers, errors.Join(unanswered...))
	}
	for _, err := range unanswered {
		d.log.Warn("a DHT bootstrap peer did not answer; using the others", "error", err)
	}
	if err := errors.Join(failedChecks...); err != nil {
		return &refusal{ErrBootstrapCheck, err}
	}
	return d.search(ctx, lookup{targets: []ID{d.id}})
}

// introduce connects to p and runs the bootstrap checks.
func (d *DHT) introduce(p peer.AddrInfo) (failedCheck, err error) {
	if p.ID.Validate() != nil {
		return nil, fmt.Errorf("%v has no peer id; end the address with /p2p/ID", p.Addrs)
	}
	d.mu.Lock()
	if len(d.seeds) < maxTracked {
		d.seeds[p.ID] = p
	}
	d.mu.Unlock()
	if err := d.connect(p); err != nil {
		return nil, err
	}
	callBack := d.serving()
	response, offset, err := d.ping(&routing.Contact{Peer: p.ID}, callBack)
	if err != nil {
		return nil, err
	}
	var unreachable, skewed error
	if callBack && !response.Available {
		unreachable = fmt.Errorf("peer %s could not call this host back directly; open its port, or use client mode", p.ID)
	}
	if warning := clockWarning(offset, "that of peer "+p.ID.String()); warning != "" {
		skewed = errors.New(warning)
	}
	if d.strict {
		return errors.Join(unreachable, skewed), nil
	}
	if unreachable != nil { // the ping has logged any offset
		d.log.Warn(unreachable.Error())
	}
	return nil, nil
}

func (d *DHT) connect(p peer.AddrInfo) error {
	ctx, cancel := context.WithTimeout(d.group.Context(), 2*d.timeout)
	defer cancel()
	if len(p.Addrs) > 0 && !slices.ContainsFunc(p.Addrs, carrier.IsRelay) {
		// This skips libp2p's dial backoff, which would outlast a restart.
		ctx = network.WithForceDirectDial(ctx, "dht bootstrap")
	}
	return d.host.Connect(network.WithAllowLimitedConn(ctx, "dht"), p)
}

// rejoin redials the bootstrap peers of a node that is alone. The rest follows
// from the connection.
func (d *DHT) rejoin() {
	d.mu.Lock()
	seeds := slices.Collect(maps.Values(d.seeds))
	d.mu.Unlock()
	if len(seeds) > 0 && !slices.ContainsFunc(d.host.Network().Peers(), d.speaks) {
		each(d.group.Context(), d, seeds, func(p peer.AddrInfo) { _ = d.connect(p) }) // Bootstrap has reported it once
	}
}

// greetConnected lets a call made just after connecting find its first peers,
// rather than race the greeting.
func (d *DHT) greetConnected(ctx context.Context) {
	peers := slices.DeleteFunc(d.host.Network().Peers(), func(p peer.ID) bool { return !d.speaks(p) || d.banned(p) })
	each(ctx, d, peers[:min(len(peers), d.bucketSize)], func(p peer.ID) { _, _, _ = d.ping(&routing.Contact{Peer: p}, false) })
}
