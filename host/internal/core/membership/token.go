package membership

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	tokenPrefix  = "hypha1_" // the digit is the format's version
	maxTokenSize = 8 << 10
)

var errTokenAltered = errors.New("the token was altered or cut short; copy all of it again")

// A Secret shows that its bearer was invited.
type Secret [16]byte

// Name identifies the secret without giving it away.
func (s Secret) Name() string {
	sum := sha256.Sum256(s[:])
	return hex.EncodeToString(sum[:16])
}

// A Token is all that a newcomer needs to find a network, trust it and join.
type Token struct {
	Root      Root
	Secret    Secret
	Authority peer.ID
	Addrs     []ma.Multiaddr
}

// Encode returns one word that needs no quoting in a shell.
func (t Token) Encode() string {
	b := append(t.Root[:], t.Secret[:]...)
	b = appendField(b, []byte(t.Authority))
	for _, addr := range t.Addrs {
		b = appendField(b, addr.Bytes())
	}
	b = binary.BigEndian.AppendUint32(b, crc32.ChecksumIEEE(b))
	return tokenPrefix + base64.RawURLEncoding.EncodeToString(b)
}

func appendField(b, field []byte) []byte {
	return append(binary.AppendUvarint(b, uint64(len(field))), field...)
}

// ParseToken reverses Encode. It forgives the white space that mail and chat add.
func ParseToken(text string) (Token, error) {
	text = strings.Join(strings.Fields(strings.TrimPrefix(text, "\ufeff")), "")
	text, ok := strings.CutPrefix(text, tokenPrefix)
	if !ok || len(text) > maxTokenSize {
		return Token{}, errors.New("that is not a token; `hypha net invite` prints one, which begins " + tokenPrefix)
	}
	var t Token
	b, err := base64.RawURLEncoding.Strict().DecodeString(text)
	end := len(b) - crc32.Size
	if err != nil || end < len(t.Root)+len(t.Secret) || crc32.ChecksumIEEE(b[:end]) != binary.BigEndian.Uint32(b[end:]) {
		return Token{}, errTokenAltered
	}
	r := bytes.NewBuffer(b[:end])
	t.Root = Root(r.Next(len(t.Root)))
	t.Secret = Secret(r.Next(len(t.Secret)))
	if t.Authority, err = peer.IDFromBytes(nextField(r)); err != nil {
		return Token{}, errTokenAltered
	}
	for r.Len() > 0 {
		addr, err := ma.NewMultiaddrBytes(nextField(r))
		if err != nil {
			return Token{}, errTokenAltered
		}
		t.Addrs = append(t.Addrs, addr)
	}
	return t, nil
}

// nextField returns nil, which is no valid field, if the input is malformed.
func nextField(r *bytes.Buffer) []byte {
	size, err := binary.ReadUvarint(r)
	if err != nil || size > uint64(r.Len()) {
		return nil
	}
	return r.Next(int(size))
}
