package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

// A stock is the pieces of one file that this host can send.
type stock struct {
	cutting
	hashing sync.Once

	mu       sync.Mutex
	hashes   []treeHash  // nil until they are known
	sent     []int       // how often, or -1 for a piece that is not here
	sending  []time.Time // when each piece on its way began
	quickest time.Duration
	changed  wait.Cond
}

// A holder sends a few pieces at a time, so that each arrives soon and can be
// passed on: leastSending of them, or as many as fill a long link.
const leastSending, sendingBytes = 4, 4 << 20

// crowded reports whether enough pieces are on their way. One that is taking long is not counted.
func (k *stock) crowded() bool {
	var n int64
	for _, began := range k.sending {
		if k.quickest == 0 || time.Since(began) < 2*k.quickest+pieceWait {
			n++
		}
	}
	return n >= max(leastSending, sendingBytes/k.pieceSize())
}

// pick offers the wanted piece that this host has sent least, so that the first
// holder sends each about once, and the others pass them on. It waits a little
// for one to arrive. The caller must say when the piece is done.
func (k *stock) pick(ctx context.Context, wanted []int) (o offer, done func(arrived bool)) {
	ctx, cancel := context.WithTimeout(ctx, pieceWait)
	defer cancel()
	rand.Shuffle(len(wanted), func(i, j int) { wanted[i], wanted[j] = wanted[j], wanted[i] })
	k.mu.Lock()
	defer k.mu.Unlock()
	for {
		best := -1
		for _, i := range wanted {
			if i >= 0 && i < len(k.sent) && k.sent[i] >= 0 && (best < 0 || k.sent[i] < k.sent[best]) {
				best = i
			}
		}
		o = offer{Size: int64(k.cutting), Paced: true, Hashes: k.hashes, Busy: best >= 0 && k.crowded()}
		if best >= 0 && !o.Busy {
			began := time.Now()
			o.Piece, k.sending = &best, append(k.sending, began)
			k.sent[best]++
			return o, func(arrived bool) { k.locked(func() { k.finish(best, began, arrived) }) }
		} else if !k.changed.Wait(ctx, &k.mu) {
			return o, nil
		}
	}
}

func (k *stock) finish(piece int, began time.Time, arrived bool) {
	i := slices.Index(k.sending, began)
	if k.sending = slices.Delete(k.sending, i, i+1); !arrived {
		k.sent[piece]--
	} else if _, length := k.span(piece); length == k.pieceSize() && (k.quickest == 0 || time.Since(began) < k.quickest) {
		k.quickest = time.Since(began)
	}
}

func (k *stock) locked(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
	k.changed.Broadcast()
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
	w := patientStream{stream}
	if len(a.Pieces) > 0 {
		return s.sendPiece(w, a)
	}
	f, size, err := s.locate(stream.Conn().RemotePeer(), a)
	if err != nil {
		return network.WriteMessage(w, offer{Refusal: printable.Brief(err.Error())})
	}
	defer f.Close()
	return s.deliver(w, a, offer{Size: size}, io.NewSectionReader(f, a.Offset, size-a.Offset))
}

func (s *Service) sendPiece(w patientStream, a ask) error {
	s.mu.Lock()
	fetching := s.swarms[name{a.Scope, a.Digest}]
	s.mu.Unlock()
	var k *stock
	var file io.ReaderAt
	if fetching != nil {
		k, file = &fetching.stock, fetching.dst
	} else if f, size, err := s.locate(w.Conn().RemotePeer(), a); err != nil {
		return network.WriteMessage(w, offer{Refusal: printable.Brief(err.Error()), Paced: true})
	} else {
		defer f.Close()
		k, file = s.stockOf(a.Digest, f, size), f
	}
	o, done := k.pick(s.sending.Context(), a.Pieces)
	if !a.Hashes || o.Piece == nil {
		o.Hashes = nil
	}
	if o.Piece == nil {
		return network.WriteMessage(w, o)
	}
	offset, length := k.span(*o.Piece)
	err := s.deliver(w, a, o, io.NewSectionReader(file, offset, length))
	done(err == nil)
	return err
}

// stockOf returns the pieces of a whole file. It hashes the file once.
func (s *Service) stockOf(digest string, f *os.File, size int64) *stock {
	k := &stock{cutting: cutting(size)}
	if known, ok, _ := s.stocks.PeekOrAdd(digest, k); ok {
		k = known
	}
	k.hashing.Do(func() {
		if hashes, err := k.hashPieces(f); err == nil && k.vouch(hashes, digest) {
			k.locked(func() { k.hashes, k.sent = hashes, slices.Repeat([]int{0}, len(hashes)) })
		} else {
			s.stocks.Remove(digest)
		}
	})
	return k
}

func (s *Service) deliver(stream patientStream, a ask, o offer, data *io.SectionReader) (err error) {
	o.Paced = a.Paced
	if err := network.WriteMessage(stream, o); err != nil {
		return err
	}
	var w io.Writer = stream
	paced := &pacedWriter{stream: stream, credit: a.Credit}
	if a.Paced {
		w = paced
	}
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	if a.Paced && data.Size() >= leastPiece {
		paced.uplink = &s.uplink
		s.uplink.count(+1, 0, false)
		defer func() {
			if err == nil && stream.CloseWrite() == nil {
				_, _ = stream.Read(chunk[:1]) // it ends when all has arrived
			}
			s.uplink.count(-1, 0, network.Relayed(stream.Conn()))
		}()
	}
	_, err = io.CopyBuffer(w, data, chunk[:])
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
		return nil, 0, errors.Join(err, f.Close())
	}
	return f, info.Size(), nil
}

// A patientStream gives each write, and each read of credit, its own deadline.
type patientStream struct{ p2p.Stream }

func (s patientStream) Write(p []byte) (int, error) {
	if err := s.SetWriteDeadline(time.Now().Add(sendTimeout)); err != nil {
		return 0, err
	}
	return s.Stream.Write(p)
}

func (s patientStream) Read(p []byte) (int, error) {
	_ = s.SetReadDeadline(time.Now().Add(sendTimeout)) // the read then fails too
	return s.Stream.Read(p)
}
