package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/hypha-host/hypha/host/internal/statefile"
	"github.com/hypha-host/hypha/host/internal/wait"
)

const (
	maxGateways   = 8 // that a host keeps up, besides its configured peers
	bootstrapWait = 3 * time.Second
	firstRedial   = 100 * time.Millisecond
	slowestRedial = 2 * time.Second
	probeInterval = 2 * time.Second
	// replaceAfter is how long a gateway must be down to lose its place to another.
	replaceAfter = time.Minute
)

// An anchor is a peer to which the host stays connected: one that it was
// given, or a gateway that it heard of. Network.mu guards the fields below wake.
type anchor struct {
	id         peer.ID
	configured bool
	stop       context.CancelFunc
	wake       wait.Bell

	addrs     []ma.Multiaddr
	err       error // why it is not connected
	downSince time.Time
	met       bool         // it has shown that it is a gateway
	seenAs    ma.Multiaddr // this host's public address, as it sees it
	circuit   ma.Multiaddr // this host's address through it, while reserved
}

// A location is a peer's addresses, on the wire or on disk.
type location struct {
	ID    peer.ID  `json:"id"`
	Addrs []string `json:"addrs"`
}

var errNotDialled = errors.New("still dialling")

// bootstrap anchors the host to the given peers and those of its last run. It
// returns once one is connected, all have failed, or it has waited enough.
func (n *Network) bootstrap(ctx context.Context, peers []peer.AddrInfo) error {
	var remembered []location
	if !n.cfg.Open {
		if err := statefile.Read(n.store.Path("peers.json"), &remembered); err != nil && !errors.Is(err, fs.ErrNotExist) {
			n.log.Warn("forgetting earlier peers", "error", err)
		}
	}
	attempts := make(chan error, len(peers)+len(remembered))
	pending := 0
	add := func(info peer.AddrInfo, configured bool) {
		if n.addAnchor(info, configured, attempts) {
			pending++
		}
	}
	for _, info := range peers {
		add(info, true)
	}
	for _, l := range remembered {
		add(peer.AddrInfo{ID: l.ID, Addrs: heardAddrs(l.Addrs)}, false)
	}
	n.saveAnchors()
	for timeout := time.After(bootstrapWait); pending > 0; pending-- {
		select {
		case err := <-attempts:
			if err == nil {
				return nil
			}
		case <-timeout:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// addAnchor reports whether the anchor is new. If so, the outcome of the first
// dial goes to first, unless that is nil.
func (n *Network) addAnchor(info peer.AddrInfo, configured bool, first chan<- error) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if a := n.anchors[info.ID]; a != nil {
		a.learn(info.Addrs)
		return false
	}
	if _, revoked := n.revoked[info.ID]; revoked || info.ID == n.id || len(info.Addrs) == 0 || !configured && !n.makeRoom() {
		return false
	}
	ctx, stop := context.WithCancel(n.Context())
	a := &anchor{
		id: info.ID, configured: configured, stop: stop, wake: wait.NewBell(),
		addrs: info.Addrs, err: errNotDialled, downSince: time.Now(),
	}
	if !configured {
		a.addrs = a.addrs[:min(len(a.addrs), maxAnchorAddrs)]
	}
	n.anchors[a.id] = a
	n.tasks.Go(func() { n.hold(ctx, a, first) })
	return true
}

// learn prefers new addresses to old ones. The first of all is kept, since it
// may be the only one that works from here, as with a forwarded port.
func (a *anchor) learn(addrs []ma.Multiaddr) {
	merged := slices.Clone(a.addrs[:1])
	for _, addr := range slices.Concat(addrs, a.addrs) {
		if len(merged) < maxAnchorAddrs && !ma.Contains(merged, addr) {
			merged = append(merged, addr)
		}
	}
	a.addrs = merged
}

// makeRoom reports whether another gateway may be kept. The caller holds n.mu.
func (n *Network) makeRoom() bool {
	kept := 0
	var useless *anchor
	for _, a := range n.anchors {
		if !a.configured {
			kept++
			if a.err != nil && time.Since(a.downSince) > replaceAfter || a.err == nil && !a.met {
				useless = a
			}
		}
	}
	if kept >= maxGateways && useless != nil {
		n.dropAnchor(useless.id)
	}
	return kept < maxGateways || useless != nil
}

// dropAnchor stops dialling p. The caller holds n.mu.
func (n *Network) dropAnchor(p peer.ID) {
	if a := n.anchors[p]; a != nil {
		a.stop()
		delete(n.anchors, p)
	}
}

// meetGateway keeps up a gateway that greeted this host in person, or that a
// member spoke of.
func (n *Network) meetGateway(info peer.AddrInfo, inPerson bool) {
	if !inPerson && n.isAnchor(info.ID) {
		return
	}
	info.Addrs = slices.DeleteFunc(slices.Clone(info.Addrs), isRelayed)
	n.addAnchor(info, false, nil)
	n.mu.Lock()
	a := n.anchors[info.ID]
	news := inPerson && a != nil && !a.met
	if news {
		a.met = true
	}
	n.mu.Unlock()
	if news {
		n.tasks.Go(n.saveAnchors)
		if slices.Contains(n.roles, Gateway) {
			n.regreet() // so that members have a second gateway before they need it
		}
	}
}

// hold keeps an anchor connected until ctx ends.
func (n *Network) hold(ctx context.Context, a *anchor, first chan<- error) {
	n.host.ConnManager().Protect(a.id, "anchor")
	defer n.host.ConnManager().Unprotect(a.id, "anchor")
	var complaint string
	for pause := firstRedial; ; pause = min(2*pause, slowestRedial) {
		err := n.dialAnchor(ctx, a)
		var reserved time.Time
		if err == nil {
			_, _ = n.kad.RoutingTable().TryAddPeer(a.id, true, false) // a full table has others to ask
			reserved = n.reserve(ctx, a)
		}
		n.setAnchorState(a, err)
		if first != nil {
			first <- err
			first = nil
		}
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			if complaint != "" {
				n.log.Info("connected to a peer", "peer", a.id)
			}
			complaint = ""
			since := time.Now()
			n.watch(ctx, a, reserved)
			n.setAnchorState(a, errors.New("the connection was lost"))
			if time.Since(since) > slowestRedial {
				pause = firstRedial
			}
		case complaint == "" || errors.As(err, new(refusal)) && complaint != err.Error():
			complaint = err.Error()
			n.log.Warn("cannot connect to a peer; will keep trying", "peer", a.id, "error", err)
		}
		// Jitter keeps a restarted gateway's members from arriving as one.
		if !wait.Sleep(ctx, pause/2+rand.N(pause/2)) {
			return
		}
	}
}

func (n *Network) dialAnchor(ctx context.Context, a *anchor) error {
	n.mu.RLock()
	addrs := a.addrs
	n.mu.RUnlock()
	n.host.Peerstore().AddAddrs(a.id, addrs, peerstore.RecentlyConnectedAddrTTL)
	// A short attempt, because one dead address holds up a fresh try at the rest.
	attempt, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if err := n.dial(attempt, a.id); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer from %s", addrs[0])
	} else if err != nil || n.cfg.Open {
		return err
	}
	err := n.awaitGreeting(ctx, a.id, Member)
	if errors.As(err, new(refusal)) || err != nil && n.Private() {
		n.disconnect(a.id)
		return err
	}
	return nil
}

// watch returns when the anchor is no longer connected.
func (n *Network) watch(ctx context.Context, a *anchor, reserved time.Time) {
	for n.isConnected(a.id) {
		select {
		case <-ctx.Done():
			return
		case <-a.wake:
			reserved = time.Time{} // it may have restarted behind a new connection
		case <-time.After(probeInterval):
		}
		for _, conn := range n.host.Network().ConnsToPeer(a.id) {
			n.Suspect(conn)
		}
		if time.Since(reserved) > time.Hour && n.isConnected(a.id) {
			reserved = n.reserve(ctx, a)
		}
	}
}

func (n *Network) disconnected(_ p2p.Network, conn p2p.Conn) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if a := n.anchors[conn.RemotePeer()]; a != nil {
		a.wake.Ring()
	}
}

// reserve asks a gateway to relay for this host, and returns when it agreed.
// Every member does, since none can be sure that all others can dial it.
func (n *Network) reserve(ctx context.Context, a *anchor) time.Time {
	conns := n.host.Network().ConnsToPeer(a.id)
	if !n.Private() && !n.cfg.Client || !n.Has(a.id, Gateway) || len(conns) == 0 {
		return time.Time{}
	}
	via := n.bestConn(conns[0]).RemoteMultiaddr()
	if isRelayed(via) {
		return time.Time{}
	}
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	if _, err := client.Reserve(ctx, n.ConnectedHost(), peer.AddrInfo{ID: a.id}); err != nil {
		n.log.Debug("no relay reservation", "gateway", a.id, "error", err)
		return time.Time{}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	a.circuit = via.Encapsulate(ma.StringCast("/p2p/" + a.id.String() + "/p2p-circuit"))
	return time.Now()
}

func (n *Network) setAnchorState(a *anchor, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil && a.err == nil {
		a.downSince = time.Now()
	}
	if a.err = err; err != nil {
		a.circuit = nil
	}
}

// isDown reports whether p is an anchor that is not connected.
func (n *Network) isDown(p peer.ID) bool { return n.isAnchor(p) && !n.isConnected(p) }

func (n *Network) isAnchor(p peer.ID) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.anchors[p] != nil
}

// circuits returns this host's addresses through relays.
func (n *Network) circuits() (addrs []ma.Multiaddr) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	for _, a := range n.anchors {
		if a.circuit != nil {
			addrs = append(addrs, a.circuit)
		}
	}
	return addrs
}

func (n *Network) locations(keep func(*anchor) bool) []location {
	n.mu.RLock()
	defer n.mu.RUnlock()
	var found []location
	for _, a := range n.anchors {
		if keep(a) {
			found = append(found, location{a.id, formatAddrs(a.addrs, "")})
		}
	}
	slices.SortFunc(found, func(a, b location) int { return cmp.Compare(a.ID, b.ID) })
	return found
}

func (n *Network) liveGateways() []location {
	live := slices.DeleteFunc(n.locations(func(a *anchor) bool { return a.met }), func(l location) bool { return !n.isConnected(l.ID) })
	return live[:min(len(live), maxGateways)]
}

func (n *Network) saveAnchors() {
	n.saving.Lock()
	defer n.saving.Unlock()
	all := n.locations(func(*anchor) bool { return true })
	if n.cfg.Open || len(all) == 0 {
		return
	}
	if err := statefile.Write(n.store.Path("peers.json"), all); err != nil {
		n.log.Warn("cannot record this host's peers; it will need --peer when it restarts", "error", err)
	}
}
