package network

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// A Peer is a connected member.
type Peer struct {
	ID peer.ID `json:"peer_id"`
	Profile
	Roles   []Role        `json:"roles"`
	Addr    string        `json:"addr"`
	Relayed bool          `json:"relayed"`
	RTT     time.Duration `json:"rtt_ns"` // 0 until measured
	// ClockOffset is the peer's clock less this host's, as of their last greeting.
	ClockOffset time.Duration `json:"clock_offset_ns"`
}

// Peers returns the connected members, in order of id.
func (n *Network) Peers() []Peer {
	peers := []Peer{}
	for _, p := range n.host.Network().Peers() {
		if entry, connected := n.Peer(p); connected {
			peers = append(peers, entry)
		}
	}
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Compare(a.ID, b.ID) })
	return peers
}

// Peer describes one host, and reports whether it is a connected member.
func (n *Network) Peer(p peer.ID) (Peer, bool) {
	entry := Peer{ID: p, Profile: n.Profile(p), Roles: []Role{}}
	conns := n.host.Network().ConnsToPeer(p)
	if len(conns) == 0 || !n.Has(p, Member) {
		return entry, false
	}
	addr := n.bestConn(conns[0]).RemoteMultiaddr()
	entry.Addr, entry.Relayed = addr.String(), isRelayed(addr)
	n.contacts.mu.RLock()
	defer n.contacts.mu.RUnlock()
	if c := n.known[p]; c != nil {
		entry.Roles, entry.RTT, entry.ClockOffset = append(entry.Roles, c.roles...), c.roundTrip, c.clockOffset
	}
	return entry, true
}

// Status is what `hypha doctor` and `hypha net` ask of a running host.
type Status struct {
	Private bool     `json:"private"`
	Open    bool     `json:"open"`
	Roles   []Role   `json:"roles"`
	Addrs   []string `json:"addrs"`
	// Reachability is AutoNAT's verdict: public, private or unknown.
	Reachability string         `json:"reachability"`
	Anchors      []AnchorStatus `json:"anchors"`
	Peers        []Peer         `json:"peers"`
	// Twin says that peers know another host under this one's id.
	Twin bool `json:"twin,omitempty"`
}

// DirectAddrs returns the host's addresses that need no relay.
func (s Status) DirectAddrs() []ma.Multiaddr {
	return slices.DeleteFunc(heardAddrs(s.Addrs), isRelayed)
}

// AnchorStatus describes a peer to which the host tries to stay connected.
type AnchorStatus struct {
	ID      peer.ID `json:"peer_id"`
	Addr    string  `json:"addr"`
	Relays  bool    `json:"relays"` // for this host
	Error   string  `json:"error,omitempty"`
	Refused bool    `json:"refused,omitempty"` // it answers, but will not have this host
}

// Status describes the host's connections.
func (n *Network) Status() Status {
	status := Status{
		Private: n.Private(), Open: n.cfg.Open, Roles: n.Roles(), Addrs: n.Addrs(),
		Reachability: n.reachability(), Anchors: []AnchorStatus{}, Peers: n.Peers(), Twin: n.HasTwin(),
	}
	n.anchors.mu.RLock()
	defer n.anchors.mu.RUnlock()
	for _, a := range n.anchors.kept {
		entry := AnchorStatus{ID: a.id, Addr: a.addrs[0].String(), Relays: a.circuit != nil}
		if a.err != nil {
			entry.Error, entry.Refused = a.err.Error(), errors.As(a.err, new(refusal))
		}
		status.Anchors = append(status.Anchors, entry)
	}
	slices.SortFunc(status.Anchors, func(a, b AnchorStatus) int { return cmp.Compare(a.ID, b.ID) })
	return status
}

// HasTwin reports whether a peer has lately met another host under this one's id.
func (n *Network) HasTwin() bool { return n.twin.stands() }

func (n *node) reachability() string {
	// The event is stateful: a new subscriber is sent the latest.
	if sub, err := n.host.EventBus().Subscribe(new(event.EvtLocalReachabilityChanged)); err == nil {
		defer sub.Close()
		select {
		case e := <-sub.Out():
			return strings.ToLower(e.(event.EvtLocalReachabilityChanged).Reachability.String())
		case <-time.After(10 * time.Millisecond):
		}
	}
	return "unknown"
}

// Admin serves the routes under /net/ on the host's command socket.
func (n *Network) Admin() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /net/status", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(n.Status()) // the caller has gone
	})
	return mux
}
