package membership

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
)

// ErrNotAuthority means that a store does not hold a network's signing key.
var ErrNotAuthority = errors.New("this host is not a network's authority; run this where `hypha net init` was run, or run that first")

// An Authority enrols, renews and revokes a network's members.
type Authority struct {
	store Store
	key   ed25519.PrivateKey
	host  peer.ID

	enrolling sync.Mutex // makes counting an invitation's uses atomic
}

// Init founds a network, with the store's host as a member in every role.
func (s Store) Init(now time.Time) (*Authority, error) {
	card, err := s.Card()
	if err != nil {
		return nil, err
	}
	if card != nil {
		return nil, fmt.Errorf("this host already belongs to network %s; use another --state for a new network", card.Root)
	}
	seed := make([]byte, ed25519.SeedSize)
	rand.Read(seed)
	// A key without a card is from an Init that was interrupted. Finish that one.
	if err := statefile.Create(s.Path("authority.json"), seed); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	a, err := s.Authority()
	if err != nil {
		return nil, err
	}
	der, err := a.Issue(a.host, AllRoles(), now)
	if err != nil {
		return nil, err
	}
	return a, s.SaveCard(Card{Root: a.Root(), Authority: a.host, Certificate: der})
}

// Authority loads the authority that Init made, or returns ErrNotAuthority.
func (s Store) Authority() (*Authority, error) {
	path := s.Path("authority.json")
	var seed []byte
	switch err := statefile.Read(path, &seed); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, ErrNotAuthority
	case err != nil:
		return nil, err
	case len(seed) != ed25519.SeedSize:
		return nil, fmt.Errorf("%s is damaged; restore it from a backup", path)
	}
	_, id, err := s.Identity()
	if err != nil {
		return nil, err
	}
	return &Authority{store: s, key: ed25519.NewKeyFromSeed(seed), host: id}, nil
}

// Root returns the key against which members check certificates.
func (a *Authority) Root() Root { return Root(a.key.Public().(ed25519.PublicKey)) }

// Host returns the peer that answers for the authority.
func (a *Authority) Host() peer.ID { return a.host }

// Issue signs a certificate, with the last name that the member was given. Its
// public key is read from its peer id.
func (a *Authority) Issue(member peer.ID, roles []Role, now time.Time) ([]byte, error) {
	key, err := publicKey(member)
	if err != nil {
		return nil, err
	}
	if a.store.isRevoked(member) {
		return nil, ErrRevoked
	}
	subject := pkix.Name{CommonName: member.String(), OrganizationalUnit: roleNames(roles)}
	// A damaged invitation can cost one member its name, but nobody a certificate.
	if members, _ := a.Members(); members[member].Name != "" {
		subject.Organization = []string{members[member].Name}
	}
	issuer := &x509.Certificate{Subject: pkix.Name{CommonName: "hypha network " + a.Root().String()}}
	return x509.CreateCertificate(rand.Reader, &x509.Certificate{
		Subject:   subject,
		NotBefore: now.Add(-backdating),
		NotAfter:  now.Add(Lifetime),
		KeyUsage:  x509.KeyUsageDigitalSignature,
	}, issuer, key, a.key)
}
