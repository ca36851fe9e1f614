package membership

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
)

// A Store is the folder that holds a host's keys and membership. Each fact is
// a file of its own, so a running host and a command can share it unlocked.
type Store string

// StoreIn returns the store within a host's state folder.
func StoreIn(stateDir string) Store { return Store(filepath.Join(stateDir, "net")) }

// Path names a file in the store.
func (s Store) Path(name ...string) string { return filepath.Join(string(s), filepath.Join(name...)) }

// Identity returns the host's key, which it makes on first use.
func (s Store) Identity() (crypto.PrivKey, peer.ID, error) {
	path := s.Path("identity.json")
	var raw []byte
	err := statefile.Read(path, &raw)
	if errors.Is(err, fs.ErrNotExist) {
		if err = createIdentity(path); err == nil || errors.Is(err, fs.ErrExist) {
			err = statefile.Read(path, &raw)
		}
	}
	if err != nil {
		return nil, "", err
	}
	key, err := crypto.UnmarshalEd25519PrivateKey(raw)
	if err != nil {
		return nil, "", fmt.Errorf("%s is damaged (%w); restore it from a backup", path, err)
	}
	id, err := peer.IDFromPrivateKey(key)
	return key, id, err
}

func createIdentity(path string) error {
	key, _, err := crypto.GenerateEd25519Key(rand.Reader)
	if err != nil {
		return err
	}
	raw, err := key.Raw()
	if err != nil {
		return err
	}
	return statefile.Create(path, raw)
}

// A Card is what a member remembers of its network.
type Card struct {
	Root        Root    `json:"root"`
	Authority   peer.ID `json:"authority"`
	Certificate []byte  `json:"certificate"`
	// Invitation names the token that was used, so that a host restarted with
	// the same command line does not present it again.
	Invitation string `json:"invitation,omitempty"`
}

// Card returns the host's membership, or nil if it has none.
func (s Store) Card() (*Card, error) {
	card := new(Card)
	switch err := statefile.Read(s.Path("membership.json"), card); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, nil
	case err != nil:
		return nil, err
	}
	return card, nil
}

// SaveCard records the host's membership.
func (s Store) SaveCard(card Card) error { return statefile.Write(s.Path("membership.json"), card) }
