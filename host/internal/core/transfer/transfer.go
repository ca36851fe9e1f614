// Package transfer moves files between hosts, named and verified by digest.
//
// A fetch is one stream: a request, a short reply, and then the bytes from the
// offset asked for, as the receiver gives credit (pace.go). A large file with
// several holders comes in pieces from all of them (swarm.go). Memory use does not depend on the file's size.
package transfer

import (
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/zeebo/blake3"

	"github.com/hypha-host/hypha/host/internal/core/network"
)

// Protocol is the libp2p protocol that carries files.
const Protocol = "/hypha/transfer/1"

const (
	digestSize = 32
	maxSize    = 1 << 50 // far from where sums of sizes overflow
	chunkSize  = 256 << 10
	maxStocks  = 256 // each takes up to 5 KB
	// silence is how long a source may send nothing before the next is tried.
	silence = 15 * time.Second
	// sendTimeout is how long a receiver may take to accept one chunk.
	sendTimeout = 2 * time.Minute
)

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

type ask struct {
	Scope  string `json:"scope"`
	Digest string `json:"digest"`
	Offset int64  `json:"offset"`

	// A host of the first release ignores the rest.
	Paced  bool  `json:"paced,omitempty"`
	Credit int64 `json:"credit,omitempty"` // to begin with
	Pieces []int `json:"pieces,omitempty"` // asks for any one of these, in place of the file
	Hashes bool  `json:"hashes,omitempty"` // of all pieces
}

type offer struct {
	Size    int64  `json:"size"` // of the whole file
	Refusal string `json:"refusal,omitempty"`

	Paced  bool       `json:"paced,omitempty"`
	Piece  *int       `json:"piece,omitempty"` // that follows, if any
	Busy   bool       `json:"busy,omitempty"`  // none does, but only because it is sending others
	Hashes []treeHash `json:"hashes,omitempty"`
}

// Hash returns the BLAKE3-256 digest, in hex, and the size of what r holds.
func Hash(r io.Reader) (digest string, size int64, err error) {
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	h := blake3.New()
	// Hiding WriteTo makes the copy use the chunk, which suits the hash's vector code.
	if size, err = io.CopyBuffer(h, struct{ io.Reader }{r}, chunk[:]); err != nil {
		return "", size, err
	}
	return hex.EncodeToString(h.Sum(nil)), size, nil
}

func checkDigest(digest string) error {
	if raw, err := hex.DecodeString(digest); err != nil || len(raw) != digestSize || hex.EncodeToString(raw) != digest {
		return fmt.Errorf("digest %.80q is not %d lower-case hex digits", digest, 2*digestSize)
	}
	return nil
}

// A Service serves a host's files, and fetches those of others.
type Service struct {
	net     *network.Network
	open    func(from peer.ID, scope, digest string) (*os.File, error)
	sending *network.Group
	windows windows
	uplink  uplink
	stocks  *lru.Cache[string, *stock] // of whole files, by digest

	mu     sync.Mutex
	swarms map[name]*swarm
}

type name struct{ scope, digest string }

// New serves the files that open grants, and closes each when it is sent. The
// digest that open gets is well formed, so it is safe in a path. The text of
// an error is sent to the peer.
func New(n *network.Network, open func(from peer.ID, scope, digest string) (*os.File, error)) *Service {
	s := &Service{net: n, open: open, sending: network.NewGroup(n.Context()), swarms: map[name]*swarm{}}
	s.windows.byPeer = map[peer.ID]*window{}
	s.stocks, _ = lru.New[string, *stock](maxStocks) // it fails only for a size below 1
	n.Handle(Protocol, network.Member, s.serve)
	return s
}

// Close ends all transfers, and waits until no file is being sent.
func (s *Service) Close() {
	s.net.Host().RemoveStreamHandler(Protocol)
	s.sending.Close()
}
