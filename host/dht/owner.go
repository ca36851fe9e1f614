package dht

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	p2pcrypto "github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/crypto/ssh"

	"github.com/hypha-host/hypha/host/dht/internal/pack"
)

// A record is owned if its subkey names an owner, and its value then ends in
// "[signature:BASE64]". Ours is the subkey "[peer:ID]", or the tuple (subkey,
// "[peer:ID]"). hivemind's contains "[owner:ssh-rsa ...]" anywhere.
const (
	peerMark      = "[peer:"
	rsaMark       = "[owner:"
	signatureMark = "[signature:"
	// signingDomain keeps a record from passing for anything else that a host's key signs.
	signingDomain = "hypha dht record v1:"
)

var rsaOwners = regexp.MustCompile(`\[owner:(ssh-rsa .+?)\]`)

// RSAOwner returns the subkey, or part of one, that makes a record the key's
// own in hivemind's scheme. See [WithRSAKey].
func RSAOwner(key *rsa.PublicKey) []byte {
	public, _ := ssh.NewPublicKey(key) // fails only on other types of key
	return fmt.Appendf(nil, "%s%s]", rsaMark, bytes.TrimSpace(ssh.MarshalAuthorizedKey(public)))
}

func ownedSubkey(subkey any, owner peer.ID) any {
	mark := peerMark + owner.String() + "]"
	if subkey == nil {
		return mark
	}
	return Tuple{subkey, mark}
}

// cutOwner undoes ownedSubkey, naming an absent subkey after its owner.
func cutOwner(subkey any) (bare any, owner peer.ID) {
	mark, _ := subkey.(string)
	pair, _ := subkey.(Tuple)
	if len(pair) == 2 {
		mark, _ = pair[1].(string)
	}
	if !strings.HasPrefix(mark, peerMark) || !strings.HasSuffix(mark, "]") || len(mark) > 128 {
		return subkey, ""
	}
	owner, err := peer.Decode(mark[len(peerMark) : len(mark)-1])
	switch {
	case err != nil:
		return subkey, ""
	case len(pair) == 2:
		return pair[0], owner
	}
	return owner.String(), owner
}

func claimedOwner(subkey []byte) peer.ID {
	if !bytes.Contains(subkey, []byte(peerMark)) {
		return ""
	}
	decoded, _ := pack.Unmarshal(subkey) // a malformed one claims nothing
	_, owner := cutOwner(decoded)
	return owner
}

func cutSignature(signed []byte) (value, signature []byte, ok bool) {
	if !bytes.HasSuffix(signed, []byte("]")) {
		return nil, nil, false
	}
	i := bytes.LastIndex(signed, []byte(signatureMark))
	if i < 0 {
		return nil, nil, false
	}
	return signed[:i], signed[i+len(signatureMark) : len(signed)-1], true
}

func signedBytes(c *candidate, value []byte) []byte {
	b, _ := pack.Marshal(Tuple{c.id[:], c.Subkey, value, c.Expires}) // these types always encode
	return b
}

// signAsOwner returns c.bare, signed if the record is this node's own.
func (d *DHT) signAsOwner(c *candidate) ([]byte, error) {
	var signature string
	var err error
	switch {
	case claimedOwner(c.Subkey) == d.host.ID():
		signature, err = d.signAsPeer(signedBytes(c, c.bare))
	case d.rsaKey != nil && bytes.Contains(c.Subkey, RSAOwner(&d.rsaKey.PublicKey)):
		digest := sha256.Sum256(signedBytes(c, c.bare))
		var raw []byte
		raw, err = rsa.SignPSS(rand.Reader, d.rsaKey, crypto.SHA256, digest[:], nil)
		signature = base64.StdEncoding.EncodeToString(raw)
	default:
		return c.bare, nil
	}
	if err != nil {
		return nil, fmt.Errorf("signing: %w", err)
	}
	return slices.Concat(c.bare, []byte(signatureMark+signature+"]")), nil
}

// signAsPeer adds the public key after a space, if the peer id is only its hash.
func (d *DHT) signAsPeer(message []byte) (string, error) {
	key := d.host.Peerstore().PrivKey(d.host.ID())
	if key == nil {
		return "", errors.New("the host's peerstore lacks its private key")
	}
	raw, err := key.Sign(append([]byte(signingDomain), message...))
	if err != nil {
		return "", err
	}
	signature := base64.StdEncoding.EncodeToString(raw)
	if _, err := d.host.ID().ExtractPublicKey(); err == nil {
		return signature, nil
	}
	public, err := p2pcrypto.MarshalPublicKey(key.GetPublic())
	return signature + " " + base64.StdEncoding.EncodeToString(public), err
}

// verifyOwner returns the value without its signature, and the owner if any.
func verifyOwner(c *candidate) (value []byte, owner peer.ID, err error) {
	owner = claimedOwner(c.Subkey)
	var rsaKeys [][][]byte
	if owner == "" && bytes.Contains(c.Subkey, []byte(rsaMark)) {
		rsaKeys = rsaOwners.FindAllSubmatch(c.Subkey, -1)
	}
	if owner == "" && rsaKeys == nil {
		return c.Value, "", nil
	}
	value, signature, ok := cutSignature(c.Value)
	switch {
	case !ok:
		err = errors.New("the record is not signed")
	case owner != "":
		err = verifyPeer(owner, signedBytes(c, value), string(signature))
	case slices.ContainsFunc(rsaKeys, func(m [][]byte) bool { return !bytes.Equal(m[1], rsaKeys[0][1]) }):
		err = errors.New("it names several owners")
	case bytes.Contains(value, []byte(signatureMark)):
		err = errors.New("the record has several signatures")
	default:
		owner, err = verifyRSA(rsaKeys[0][1], signedBytes(c, value), string(signature))
	}
	if err != nil {
		return nil, "", fmt.Errorf("only its owner may write this subkey: %w", err)
	}
	return value, owner, nil
}

var errSignature = errors.New("the signature does not match")

func verifyPeer(owner peer.ID, message []byte, signature string) error {
	signature, attached, _ := strings.Cut(signature, " ")
	key, err := owner.ExtractPublicKey()
	if err != nil {
		encoded, _ := base64.StdEncoding.DecodeString(attached) // bad text makes a bad key
		if key, err = p2pcrypto.UnmarshalPublicKey(encoded); err != nil || !owner.MatchesPublicKey(key) {
			return errors.New("the owner's public key is missing")
		}
	}
	raw, err := base64.StdEncoding.DecodeString(signature)
	if err != nil {
		return errSignature
	}
	if ok, err := key.Verify(append([]byte(signingDomain), message...), raw); err != nil || !ok {
		return errSignature
	}
	return nil
}

// verifyRSA returns the peer id that a host with this key would have.
func verifyRSA(authorizedKey, message []byte, signature string) (peer.ID, error) {
	key, err := parseRSA(authorizedKey)
	if err != nil {
		return "", err
	}
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return "", err
	}
	identity, err := p2pcrypto.UnmarshalRsaPublicKey(der) // also bounds the key's size
	if err != nil {
		return "", err
	}
	digest := sha256.Sum256(message)
	raw, err := base64.StdEncoding.DecodeString(signature)
	if err != nil || rsa.VerifyPSS(key, crypto.SHA256, digest[:], raw, nil) != nil {
		return "", errSignature
	}
	return peer.IDFromPublicKey(identity)
}

func parseRSA(authorizedKey []byte) (*rsa.PublicKey, error) {
	parsed, _, _, _, _ := ssh.ParseAuthorizedKey(authorizedKey) // nil on failure
	if wrapped, ok := parsed.(ssh.CryptoPublicKey); ok {
		if key, ok := wrapped.CryptoPublicKey().(*rsa.PublicKey); ok {
			return key, nil
		}
	}
	return nil, errors.New("the owner is not an OpenSSH RSA public key")
}
