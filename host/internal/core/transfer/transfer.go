// Package transfer moves files between hosts, named and verified by digest.
//
// A fetch is one stream: a request, a short reply, and then the bytes from the
// offset asked for. Memory use does not depend on the file's size.
package transfer

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/zeebo/blake3"

	"github.com/hypha-host/hypha/host/internal/network"
	"github.com/hypha-host/hypha/host/internal/printable"
)

// Protocol is the libp2p protocol that carries files.
const Protocol = "/hypha/transfer/1"

const (
	digestSize = 32
	chunkSize  = 256 << 10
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
}

type offer struct {
	Size    int64  `json:"size"` // of the whole file
	Refusal string `json:"refusal,omitempty"`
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
}

// New serves the files that open grants, and closes each when it is sent. The
// digest that open gets is well formed, so it is safe in a path. The text of
// an error is sent to the peer.
func New(n *network.Network, open func(from peer.ID, scope, digest string) (*os.File, error)) *Service {
	s := &Service{net: n, open: open, sending: network.NewGroup(n.Context())}
	n.Handle(Protocol, network.Member, s.serve)
	return s
}

// Close ends all transfers, and waits until no file is being sent.
func (s *Service) Close() {
	s.net.Host().RemoveStreamHandler(Protocol)
	s.sending.Close()
}

func (s *Service) serve(stream p2p.Stream) {
	defer context.AfterFunc(s.sending.Context(), func() { _ = stream.Reset() })()
	var err error
	if !s.sending.Do(func() { err = s.send(stream) }) || err != nil {
		_ = stream.Reset()
		return
	}
	stream.Close()
}

func (s *Service) send(stream p2p.Stream) error {
	var a ask
	if err := stream.SetDeadline(time.Now().Add(silence)); err != nil {
		return err
	}
	if err := network.ReadMessage(stream, &a); err != nil {
		return err
	}
	f, size, err := s.locate(stream.Conn().RemotePeer(), a)
	w := patientWriter{stream}
	if err != nil {
		return network.WriteMessage(w, offer{Refusal: printable.Brief(err.Error())})
	}
	defer f.Close()
	if err := network.WriteMessage(w, offer{Size: size}); err != nil {
		return err
	}
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	_, err = io.CopyBuffer(w, io.NewSectionReader(f, a.Offset, size-a.Offset), chunk[:])
	return err
}

// locate opens the file that a asks for, and returns its size.
func (s *Service) locate(from peer.ID, a ask) (*os.File, int64, error) {
	if err := checkDigest(a.Digest); err != nil {
		return nil, 0, err
	}
	f, err := s.open(from, a.Scope, a.Digest)
	if err != nil {
		return nil, 0, err
	}
	info, err := f.Stat()
	if err == nil && (a.Offset < 0 || a.Offset > info.Size()) {
		err = fmt.Errorf("offset %d is outside the file's %d bytes", a.Offset, info.Size())
	}
	if err != nil {
		f.Close()
		return nil, 0, err
	}
	return f, info.Size(), nil
}

// A patientWriter gives each write its own deadline.
type patientWriter struct{ stream p2p.Stream }

func (w patientWriter) Write(p []byte) (int, error) {
	if err := w.stream.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return 0, err
	}
	return w.stream.Write(p)
}
