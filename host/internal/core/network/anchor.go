package network

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
	"github.com/hypha-host/hypha/host/internal/base/wait"
)

const (
	maxGateways   = 8 // that a host keeps up, besides its configured peers
	bootstrapWait = 3 * time.Second
	firstRedial   = 100 * time.Millisecond
	slowestRedial = 2 * time.Second
	probeInterval = 2 * time.Second
	// anchorDial is short, because one dead address holds up a fresh try at the rest.
	anchorDial = 5 * time.Second
	// replaceAfter is how long a gateway must be down to lose its place to another.
	replaceAfter = time.Minute
)

// anchors keeps the host's lasting connections up, and reaches others through them.
type anchors struct {
	*node
	contacts *contacts
	saving   sync.Mutex // orders writes of the list of peers

	mu   sync.RWMutex
	kept map[peer.ID]*anchor
}

// An anchor is a peer to which the host stays connected: one that it was
// given, or a gateway that it heard of. anchors.mu guards the fields below wake.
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
func (as *anchors) bootstrap(ctx context.Context, peers []peer.AddrInfo) error {
	var remembered []location
	if !as.cfg.Open {
		if err := statefile.Read(as.store.Path("peers.json"), &remembered); err != nil && !errors.Is(err, fs.ErrNotExist) {
			as.log.Warn("forgetting earlier peers", "error", err)
		}
	}
	attempts := make(chan error, len(peers)+len(remembered))
	pending := 0
	add := func(info peer.AddrInfo, configured bool) {
		if as.addAnchor(info, configured, attempts) {
			pending++
		}
	}
	for _, info := range peers {
		add(info, true)
	}
	for _, l := range remembered {
		add(peer.AddrInfo{ID: l.ID, Addrs: heardAddrs(l.Addrs)}, false)
	}
	as.saveAnchors()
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
func (as *anchors) addAnchor(info peer.AddrInfo, configured bool, first chan<- error) bool {
	as.mu.Lock()
	defer as.mu.Unlock()
	if a := as.kept[info.ID]; a != nil {
		a.learn(info.Addrs)
		return false
	}
	if as.contacts.revocations.isRevoked(info.ID) || info.ID == as.id || len(info.Addrs) == 0 || !configured && !as.makeRoom() {
		return false
	}
	ctx, stop := context.WithCancel(as.Context())
	a := &anchor{
		id: info.ID, configured: configured, stop: stop, wake: wait.NewBell(),
		addrs: info.Addrs, err: errNotDialled, downSince: time.Now(),
	}
	if !configured {
		a.addrs = a.addrs[:min(len(a.addrs), maxAnchorAddrs)]
	}
	as.kept[a.id] = a
	as.tasks.Go(func() { as.hold(ctx, a, first) })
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

// makeRoom reports whether another gateway may be kept. The caller holds mu.
func (as *anchors) makeRoom() bool {
	kept := 0
	var useless *anchor
	for _, a := range as.kept {
		if !a.configured {
			kept++
			if a.err != nil && time.Since(a.downSince) > replaceAfter || a.err == nil && !a.met {
				useless = a
			}
		}
	}
	if kept >= maxGateways && useless != nil {
		as.dropAnchor(useless.id)
	}
	return kept < maxGateways || useless != nil
}

// dropAnchor stops dialling p. The caller holds mu.
func (as *anchors) dropAnchor(p peer.ID) {
	if a := as.kept[p]; a != nil {
		a.stop()
		delete(as.kept, p)
	}
}

// meetGateway keeps up a gateway that greeted this host in person, or that a
// member spoke of. It reports a first meeting in person.
func (as *anchors) meetGateway(info peer.AddrInfo, inPerson bool) (news bool) {
	if !inPerson && as.isAnchor(info.ID) {
		return false
	}
	info.Addrs = slices.DeleteFunc(slices.Clone(info.Addrs), isRelayed)
	as.addAnchor(info, false, nil)
	as.mu.Lock()
	a := as.kept[info.ID]
	news = inPerson && a != nil && !a.met
	if news {
		a.met = true
	}
	as.mu.Unlock()
	if news {
		as.tasks.Go(as.saveAnchors)
	}
	return news
}

// hold keeps an anchor connected until ctx ends.
func (as *anchors) hold(ctx context.Context, a *anchor, first chan<- error) {
	as.host.ConnManager().Protect(a.id, "anchor")
	defer as.host.ConnManager().Unprotect(a.id, "anchor")
	var complaint string
	for pause := firstRedial; ; pause = min(2*pause, slowestRedial) {
		err := as.dialAnchor(ctx, a)
		var reserved time.Time
		if err == nil {
			_, _ = as.kad.RoutingTable().TryAddPeer(a.id, true, false) // a full table has others to ask
			reserved = as.reserve(ctx, a)
		}
		as.setAnchorState(a, err)
		if first != nil {
			first <- err
			first = nil
		}
		switch {
		case ctx.Err() != nil:
			return
		case err == nil:
			if complaint != "" {
				as.log.Info("connected to a peer", "peer", a.id)
			}
			complaint = ""
			since := time.Now()
			as.watch(ctx, a, reserved)
			as.setAnchorState(a, errors.New("the connection was lost"))
			if time.Since(since) > slowestRedial {
				pause = firstRedial
			}
		case complaint == "" || errors.As(err, new(refusal)) && complaint != err.Error():
			complaint = err.Error()
			as.log.Warn("cannot connect to a peer; will keep trying", "peer", a.id, "error", err)
		}
		// Jitter keeps a restarted gateway's members from arriving as one.
		if !wait.Sleep(ctx, pause/2+rand.N(pause/2)) {
			return
		}
	}
}

func (as *anchors) dialAnchor(ctx context.Context, a *anchor) error {
	as.mu.RLock()
	addrs := a.addrs
	as.mu.RUnlock()
	as.host.Peerstore().AddAddrs(a.id, addrs, peerstore.RecentlyConnectedAddrTTL)
	attempt, cancel := context.WithTimeout(ctx, anchorDial)
	defer cancel()
	if err := as.dial(attempt, a.id); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer from %s", addrs[0])
	} else if err != nil || as.cfg.Open {
		return err
	}
	err := as.contacts.awaitGreeting(ctx, a.id, Member)
	if errors.As(err, new(refusal)) || err != nil && as.Private() {
		as.disconnect(a.id)
		return err
	}
	return nil
}

// watch returns when the anchor is no longer connected.
func (as *anchors) watch(ctx context.Context, a *anchor, reserved time.Time) {
	for as.isConnected(a.id) {
		select {
		case <-ctx.Done():
			return
		case <-a.wake:
			reserved = time.Time{} // it may have restarted behind a new connection
		case <-time.After(probeInterval):
		}
		for _, conn := range as.host.Network().ConnsToPeer(a.id) {
			as.contacts.Suspect(conn)
		}
		if time.Since(reserved) > time.Hour && as.isConnected(a.id) {
			reserved = as.reserve(ctx, a)
		}
	}
}

func (as *anchors) disconnected(_ p2p.Network, conn p2p.Conn) {
	as.mu.RLock()
	defer as.mu.RUnlock()
	if a := as.kept[conn.RemotePeer()]; a != nil {
		a.wake.Ring()
	}
}

// reserve asks a gateway to relay for this host, and returns when it agreed.
// Every member does, since none can be sure that all others can dial it.
func (as *anchors) reserve(ctx context.Context, a *anchor) time.Time {
	conns := as.host.Network().ConnsToPeer(a.id)
	if !as.Private() && !as.cfg.Client || !as.contacts.Has(a.id, Gateway) || len(conns) == 0 {
		return time.Time{}
	}
	via := as.bestConn(conns[0]).RemoteMultiaddr()
	if isRelayed(via) {
		return time.Time{}
	}
	ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
	defer cancel()
	if _, err := client.Reserve(ctx, as.contacts.ConnectedHost(), peer.AddrInfo{ID: a.id}); err != nil {
		as.log.Debug("no relay reservation", "gateway", a.id, "error", err)
		return time.Time{}
	}
	as.mu.Lock()
	defer as.mu.Unlock()
	a.circuit = via.Encapsulate(ma.StringCast("/p2p/" + a.id.String() + "/p2p-circuit"))
	return time.Now()
}

func (as *anchors) setAnchorState(a *anchor, err error) {
	as.mu.Lock()
	defer as.mu.Unlock()
	if err != nil && a.err == nil {
		a.downSince = time.Now()
	}
	if a.err = err; err != nil {
		a.circuit = nil
	}
}

// isDown reports whether p is an anchor that is not connected.
func (as *anchors) isDown(p peer.ID) bool { return as.isAnchor(p) && !as.isConnected(p) }

func (as *anchors) isAnchor(p peer.ID) bool {
	as.mu.RLock()
	defer as.mu.RUnlock()
	return as.kept[p] != nil
}

// circuits returns this host's addresses through relays.
func (as *anchors) circuits() (addrs []ma.Multiaddr) {
	as.mu.RLock()
	defer as.mu.RUnlock()
	for _, a := range as.kept {
		if a.circuit != nil {
			addrs = append(addrs, a.circuit)
		}
	}
	return addrs
}

func (as *anchors) locations(keep func(*anchor) bool) []location {
	as.mu.RLock()
	defer as.mu.RUnlock()
	var found []location
	for _, a := range as.kept {
		if keep(a) {
			found = append(found, location{a.id, formatAddrs(a.addrs, "")})
		}
	}
	slices.SortFunc(found, func(a, b location) int { return cmp.Compare(a.ID, b.ID) })
	return found
}

func (as *anchors) liveGateways() []location {
	live := slices.DeleteFunc(as.locations(func(a *anchor) bool { return a.met }), func(l location) bool { return !as.isConnected(l.ID) })
	return live[:min(len(live), maxGateways)]
}

func (as *anchors) saveAnchors() {
	as.saving.Lock()
	defer as.saving.Unlock()
	all := as.locations(func(*anchor) bool { return true })
	if as.cfg.Open || len(all) == 0 {
		return
	}
	if err := statefile.Write(as.store.Path("peers.json"), all); err != nil {
		as.log.Warn("cannot record this host's peers; it will need --peer when it restarts", "error", err)
	}
}
