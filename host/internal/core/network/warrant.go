package network

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
)

// A warrant lets one scheduler ask for workers in the name of another, for as
// long as the credential in it holds. Others see only its JSON.
type warrant struct {
	From       peer.ID    `json:"from"`
	Credential Credential `json:"credential"`
	Signature  []byte     `json:"signature"`
}

func (w warrant) signed(to peer.ID) []byte {
	return fmt.Appendf(nil, "hypha warrant 1\n%s\n%q\n%x", to, w.Credential.Name, w.Credential.Certificate)
}

// Warrant lets a scheduler ask for workers in this host's name.
func (n *Network) Warrant(to peer.ID) (_ json.RawMessage, err error) {
	w := warrant{From: n.id, Credential: n.Credential()}
	if w.Signature, err = n.Host().Peerstore().PrivKey(n.id).Sign(w.signed(to)); err != nil {
		return nil, err
	}
	return json.Marshal(w)
}

// CheckWarrant returns the scheduler in whose name its bearer may ask, and learns that one's name.
func (n *Network) CheckWarrant(bearer peer.ID, text json.RawMessage) (peer.ID, error) {
	var w warrant
	if err := json.Unmarshal(text, &w); err != nil {
		return "", fmt.Errorf("it is malformed: %w", err)
	}
	key, err := w.From.ExtractPublicKey()
	if err != nil {
		return "", err
	}
	if valid, _ := key.Verify(w.signed(bearer), w.Signature); !valid {
		return "", errors.New("it was not signed for this scheduler")
	}
	if !n.Private() && n.Profile(w.From).Name != "" {
		return w.From, n.Verify(w.From, w.Credential, Scheduler) // nothing would show which name is the later
	}
	return w.From, n.Introduce(w.From, w.Credential, Scheduler)
}
