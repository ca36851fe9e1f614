package membership

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
)

// An Invitation is the authority's record of a token. The terms stay here, so
// no change to a token can improve them.
type Invitation struct {
	Name    string    `json:"name,omitempty"` // then it has one use
	Roles   []Role    `json:"roles"`
	Expires time.Time `json:"expires"`
	Uses    int       `json:"uses"`
	UsedBy  []peer.ID `json:"used_by,omitempty"`
	Used    time.Time `json:"used,omitzero"` // last
}

// Invite records an invitation, and returns its token. The addresses are where
// the newcomer will find the authority's host.
func (a *Authority) Invite(terms Invitation, addrs []ma.Multiaddr, now time.Time) (Token, error) {
	if terms.Name != "" {
		if terms.Uses != 1 {
			return Token{}, errors.New("a name is for one machine; leave out --uses, and invite each by itself")
		}
		if err := a.checkFree(terms.Name, "", now); err != nil {
			return Token{}, err
		}
	}
	token := Token{Root: a.Root(), Authority: a.host, Addrs: addrs}
	rand.Read(token.Secret[:])
	return token, statefile.Create(a.invitationPath(token.Secret), terms)
}

// Enrol trades a token's secret for a certificate. A newcomer whose answer was
// lost may ask again without spending another use.
func (a *Authority) Enrol(secret Secret, newcomer peer.ID, now time.Time) ([]byte, error) {
	const remedy = "ask for a new one from `hypha net invite`"
	a.enrolling.Lock()
	defer a.enrolling.Unlock()

	var terms Invitation
	path := a.invitationPath(secret)
	err := statefile.Read(path, &terms)
	again := slices.Contains(terms.UsedBy, newcomer)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, errors.New("the token was altered, or was not issued by this network; " + remedy)
	case err != nil:
		return nil, err
	case now.After(terms.Expires):
		return nil, fmt.Errorf("the token expired at %s; %s", terms.Expires.UTC().Format(time.RFC3339), remedy)
	case !again && len(terms.UsedBy) >= terms.Uses:
		return nil, errors.New("the token has already been used; " + remedy)
	}
	if a.store.isRevoked(newcomer) {
		return nil, ErrRevoked
	}
	if !again {
		if terms.Name != "" {
			if err := a.checkFree(terms.Name, newcomer, now); err != nil {
				return nil, err
			}
		}
		terms.UsedBy, terms.Used = append(terms.UsedBy, newcomer), now
		if err := statefile.Write(path, terms); err != nil {
			return nil, err
		}
	}
	return a.Issue(newcomer, terms.Roles, now)
}

func (a *Authority) invitationPath(secret Secret) string {
	return a.store.Path("invitations", secret.Name()+".json")
}
