package network

import (
	"crypto/sha256"
	"crypto/subtle"
	"maps"
	"slices"
	"sync"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/membership"
)

const (
	revocationProtocol    = "/hypha/revoke/1"
	revocationsPerMessage = 256
)

// A revocationSum stands for a set of revocations, so that two members can
// tell from a hello whether they have any to trade.
type revocationSum [16]byte

func (s *revocationSum) add(p peer.ID) {
	sum := sha256.Sum256([]byte(p))
	subtle.XORBytes(s[:], s[:], sum[:])
}

// revocations are those in force.
type revocations struct {
	*node
	mu       sync.RWMutex
	revoked  map[peer.ID]membership.Revocation
	sum      revocationSum
	onRevoke []func(peer.ID)
}

func (r *revocations) revokedSum() revocationSum {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.sum
}

// OnRevoke has f called with each peer whose revocation arrives from now on.
func (r *revocations) OnRevoke(f func(peer.ID)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.onRevoke = append(r.onRevoke, f)
}

func (r *revocations) isRevoked(p peer.ID) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	_, revoked := r.revoked[p]
	return revoked
}

func (r *revocations) allRevocations() []membership.Revocation {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.revoked))
}

func (n *Network) loadRevocations() error {
	revs, err := n.store.Revocations(n.isRevoked)
	n.spread(n.adopt(revs))
	return err
}

// adopt puts genuine revocations into force, and returns those that are news.
func (r *revocations) adopt(revs []membership.Revocation) (news []membership.Revocation) {
	for _, rev := range revs {
		if r.isRevoked(rev.Peer) || !r.root.Signed(rev) {
			continue
		}
		r.mu.Lock()
		if _, raced := r.revoked[rev.Peer]; !raced {
			r.revoked[rev.Peer] = rev
			r.sum.add(rev.Peer)
			news = append(news, rev)
		}
		r.mu.Unlock()
	}
	return news
}

// spread cuts off newly revoked peers, and tells every other member.
func (n *Network) spread(news []membership.Revocation) {
	if len(news) == 0 || n.host == nil {
		return
	}
	for _, conn := range n.host.Network().Conns() {
		if n.Has(conn.RemotePeer(), Member) {
			n.tasks.Go(func() { n.sendRevocations(conn, news) })
		}
	}
	n.revocations.mu.RLock()
	listeners := n.onRevoke
	n.revocations.mu.RUnlock()
	for _, rev := range news {
		n.log.Info("a member was revoked", "peer", rev.Peer)
		n.anchors.mu.Lock()
		n.anchors.dropAnchor(rev.Peer)
		n.anchors.mu.Unlock()
		n.disconnect(rev.Peer)
		for _, f := range listeners {
			f(rev.Peer)
		}
	}
}

// sendRevocations closes a connection on which it fails, because the greeting
// on the next one makes good whatever was missed.
func (r *revocations) sendRevocations(conn p2p.Conn, revs []membership.Revocation) {
	for batch := range slices.Chunk(revs, revocationsPerMessage) {
		if err := exchange(r.Context(), conn, revocationProtocol, batch, new(struct{})); err != nil {
			conn.Close()
			return
		}
	}
}

func (n *Network) serveRevocations(s p2p.Stream) {
	var news []membership.Revocation
	answer(s, func(revs []membership.Revocation) struct{} {
		news = n.adopt(revs[:min(len(revs), revocationsPerMessage)])
		return struct{}{}
	})
	n.spread(news)
	for _, rev := range news {
		if err := n.store.SaveRevocation(rev); err != nil {
			n.log.Warn("cannot record a revocation; peers will repeat it after a restart", "error", err)
		}
	}
}
