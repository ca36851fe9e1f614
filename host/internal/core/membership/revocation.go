package membership

import (
	"crypto/ed25519"
	"errors"
	"io/fs"
	"os"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
)

// A Revocation ends a peer's membership for good. Each is signed by itself, so
// any member can pass them on, in any order, and none can be taken back.
type Revocation struct {
	Peer      peer.ID `json:"peer"`
	Signature []byte  `json:"signature"`
}

// The prefix keeps a revocation's signature from passing for a certificate's.
func revocationText(p peer.ID) []byte { return []byte("hypha revocation 1\x00" + string(p)) }

// Signed reports whether this network's authority made the revocation.
func (r Root) Signed(rev Revocation) bool {
	return ed25519.Verify(r[:], revocationText(rev.Peer), rev.Signature)
}

// Revoke records a revocation, which the authority's host then spreads.
func (a *Authority) Revoke(member peer.ID) error {
	if member == a.host {
		return errors.New("that is the authority's own host, without which nobody could join or renew; to end the network, make a new one")
	}
	return a.store.SaveRevocation(Revocation{member, ed25519.Sign(a.key, revocationText(member))})
}

// SaveRevocation records a revocation that has been checked.
func (s Store) SaveRevocation(rev Revocation) error {
	return statefile.Write(s.revocationPath(rev.Peer), rev)
}

// Revocations returns those on record, except for peers that known reports.
func (s Store) Revocations(known func(peer.ID) bool) ([]Revocation, error) {
	files, err := os.ReadDir(s.Path("revoked"))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	var revs []Revocation
	for _, file := range files {
		id, notPeer := peer.Decode(strings.TrimSuffix(file.Name(), ".json"))
		if notPeer != nil || known(id) {
			continue
		}
		var rev Revocation
		if damaged := statefile.Read(s.revocationPath(id), &rev); damaged != nil {
			err = errors.Join(err, damaged)
			continue
		}
		revs = append(revs, rev)
	}
	return revs, err
}

func (s Store) isRevoked(p peer.ID) bool {
	_, err := os.Stat(s.revocationPath(p))
	return err == nil
}

func (s Store) revocationPath(p peer.ID) string { return s.Path("revoked", p.String()+".json") }
