package membership

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

const (
	// Lifetime is how long a certificate lasts.
	Lifetime = 90 * 24 * time.Hour
	// renewalMargin leaves the authority two months in which to be reachable once.
	renewalMargin = 60 * 24 * time.Hour
	// backdating lets a member whose clock is behind accept a new certificate.
	backdating = 24 * time.Hour

	maxCertificateSize = 2048
)

// The reasons for which a peer is not a member.
var (
	ErrNoCertificate = errors.New("no certificate of membership")
	ErrOtherNetwork  = errors.New("the certificate is from another network")
	ErrOtherPeer     = errors.New("the certificate belongs to another peer")
	ErrExpired       = errors.New("the certificate has expired")
	ErrRevoked       = errors.New("the membership was revoked")
)

// A Root is the public key of a network's authority, and so names the network.
type Root [ed25519.PublicKeySize]byte

// String returns a short name for people to compare.
func (r Root) String() string {
	sum := sha256.Sum256(r[:])
	return hex.EncodeToString(sum[:6])
}

// MarshalText encodes the whole key.
func (r Root) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, r[:]), nil }

// UnmarshalText reverses MarshalText.
func (r *Root) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(r)) {
		return errors.New("the network's key has the wrong length")
	}
	_, err := hex.Decode(r[:], text)
	return err
}

// A Certificate binds a peer's key to roles, and to a name if its invitation had one.
type Certificate struct {
	DER     []byte
	Name    string
	Roles   []Role
	Expires time.Time
}

// Check reports whether the certificate still holds at now.
func (c Certificate) Check(now time.Time) error {
	if now.After(c.Expires) {
		return fmt.Errorf("%w (on %s)", ErrExpired, c.Expires.UTC().Format(time.DateOnly))
	}
	return nil
}

// Due reports whether it is time to renew.
func (c Certificate) Due(now time.Time) bool { return c.Expires.Sub(now) < renewalMargin }

// Verify checks that der was issued by this network to holder, and holds at
// now. A certificate is public: it proves something only when the transport or
// a signature has shown that the presenter has holder's key. With ErrExpired,
// the certificate is returned too.
func (r Root) Verify(der []byte, holder peer.ID, now time.Time) (Certificate, error) {
	if len(der) == 0 {
		return Certificate{}, ErrNoCertificate
	}
	if len(der) > maxCertificateSize {
		return Certificate{}, fmt.Errorf("the certificate is %d bytes; the limit is %d", len(der), maxCertificateSize)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return Certificate{}, fmt.Errorf("the certificate is malformed: %w", err)
	}
	if !ed25519.Verify(r[:], cert.RawTBSCertificate, cert.Signature) {
		return Certificate{}, ErrOtherNetwork
	}
	if key, err := publicKey(holder); err != nil || !key.Equal(cert.PublicKey) {
		return Certificate{}, ErrOtherPeer
	}
	if now.Before(cert.NotBefore) {
		return Certificate{}, errors.New("the certificate is not valid yet; check the clocks")
	}
	c := Certificate{DER: der, Expires: cert.NotAfter}
	if names := cert.Subject.Organization; len(names) > 0 {
		c.Name = names[0]
	}
	// Unknown roles are kept, so that adding one does not lock out older hosts.
	for _, name := range cert.Subject.OrganizationalUnit {
		c.Roles = append(c.Roles, Role(name))
	}
	if ordered, err := ParseRoles(c.Roles); err == nil {
		c.Roles = ordered
	}
	return c, c.Check(now)
}

func publicKey(id peer.ID) (ed25519.PublicKey, error) {
	key, err := id.ExtractPublicKey()
	if err != nil || key.Type() != crypto.Ed25519 {
		return nil, fmt.Errorf("peer %s does not have an Ed25519 key", id)
	}
	return key.Raw()
}
