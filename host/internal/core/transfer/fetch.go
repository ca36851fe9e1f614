package transfer

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/zeebo/blake3"

	"github.com/hypha-host/hypha/host/internal/network"
	"github.com/hypha-host/hypha/host/internal/printable"
)

// A Request names a file and the peers that should have it.
type Request struct {
	Scope  string // passed to the source's open function
	Digest string
	Size   int64
	Peers  []peer.ID // tried in order; this host may be one
}

var (
	errCorrupt = errors.New("the data does not match its digest")
	errSilent  = fmt.Errorf("it sent nothing for %s", silence)
	errMoved   = errors.New("a direct connection has replaced the relay")
)

// A diskError is this host's fault, so no other source would help.
type diskError struct{ error }

func (e diskError) Unwrap() error { return e.error }

// A download is a file whose first done bytes are written and hashed.
type download struct {
	Request
	dst  *os.File
	hash *blake3.Hasher
	done int64
}

// Fetch makes dst a verified copy of the file, without moving dst's offset.
// When a source fails, the next carries on from the same byte, and one that
// had made progress gets another turn. After an error, dst holds nothing of use.
func (s *Service) Fetch(ctx context.Context, req Request, dst *os.File) error {
	if err := checkDigest(req.Digest); err != nil {
		return err
	}
	if req.Size < 0 || len(req.Peers) == 0 {
		return fmt.Errorf("fetching %.12s needs its size and at least one source", req.Digest)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.sending.Context(), cancel)()

	d := &download{Request: req, dst: dst, hash: blake3.New()}
	var causes []error
	// Corruption in a file from several sources cannot be pinned on one, so
	// after it each source must deliver the whole.
	resume := true
	for turns := slices.Clone(req.Peers); len(turns) > 0; turns = turns[1:] {
		source, start := turns[0], d.done
		err := s.fetchFrom(ctx, source, d)
		switch {
		case err == nil:
			return dst.Truncate(req.Size)
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.As(err, new(diskError)):
			return err
		case errors.Is(err, errMoved):
			turns = slices.Insert(turns, 1, source)
		case errors.Is(err, errCorrupt) && start > 0 && resume:
			resume, causes = false, nil
			turns = append(turns[:1], req.Peers...)
			d.restart()
		case errors.Is(err, errCorrupt) || !resume:
			causes = append(causes, fmt.Errorf("from %s: %w", source, err))
			d.restart()
		case d.done > start:
			turns = append(turns, source)
		default:
			causes = append(causes, fmt.Errorf("from %s: %w", source, err))
		}
	}
	return fmt.Errorf("cannot fetch %.12s: %w", req.Digest, errors.Join(causes...))
}

func (d *download) restart() {
	d.hash.Reset()
	d.done = 0
}

func (s *Service) fetchFrom(ctx context.Context, source peer.ID, d *download) error {
	a := ask{Scope: d.Scope, Digest: d.Digest, Offset: d.done}
	if source == s.net.ID() {
		f, size, err := s.locate(source, a)
		if err != nil {
			return err
		}
		defer f.Close()
		return d.receive(io.NewSectionReader(f, a.Offset, size-a.Offset), size, ctx.Err)
	}

	stream, err := s.net.NewStream(ctx, source, Protocol)
	if err != nil {
		return network.Explain(err)
	}
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if err := s.pull(stream, a, d); err != nil {
		_ = stream.Reset()
		return network.Explain(err)
	}
	stream.Close()
	return nil
}

func (s *Service) pull(stream p2p.Stream, a ask, d *download) error {
	if err := network.WriteMessage(patientWriter{stream}, a); err != nil {
		return err
	}
	// A dead connection is found, and so ended, well before the silence is over.
	quiet := time.AfterFunc(silence, func() { s.net.Suspect(stream.Conn()) })
	defer quiet.Stop()
	r := watchedReader{stream, quiet}
	var o offer
	if err := network.ReadMessage(r, &o); err != nil {
		return err
	}
	if o.Refusal != "" {
		return errors.New(printable.Brief(o.Refusal))
	}
	return d.receive(r, o.Size, func() error {
		if d.done > a.Offset && s.net.Superseded(stream.Conn()) {
			return errMoved
		}
		return nil
	})
}

// receive takes the rest of a file of the given size from r, asking interrupt
// before each chunk.
func (d *download) receive(r io.Reader, size int64, interrupt func() error) error {
	if size != d.Size {
		return fmt.Errorf("its copy is %d bytes, not %d", size, d.Size)
	}
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	for d.done < d.Size {
		if err := interrupt(); err != nil {
			return err
		}
		n, readErr := io.ReadFull(r, chunk[:min(chunkSize, d.Size-d.done)])
		if _, err := d.dst.WriteAt(chunk[:n], d.done); err != nil {
			return diskError{err}
		}
		_, _ = d.hash.Write(chunk[:n]) // a hash never fails
		d.done += int64(n)
		if readErr != nil {
			return readErr
		}
	}
	if hex.EncodeToString(d.hash.Sum(nil)) != d.Digest {
		return errCorrupt
	}
	return nil
}

// A watchedReader fails on silence, however long the whole takes.
type watchedReader struct {
	stream p2p.Stream
	quiet  *time.Timer
}

func (r watchedReader) Read(p []byte) (int, error) {
	r.quiet.Reset(silence / 5)
	// This fails on a closed stream, from which data may still be read.
	_ = r.stream.SetReadDeadline(time.Now().Add(silence))
	n, err := r.stream.Read(p)
	if os.IsTimeout(err) {
		err = errSilent
	}
	return n, err
}
