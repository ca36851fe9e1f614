package transfer

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/zeebo/blake3"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

// A Request names a file and the peers that should have it.
type Request struct {
	Scope  string // passed to the source's open function
	Digest string
	Size   int64
	Peers  []peer.ID // tried in order; this host may be one
	// Resume says that the file may hold a part of it already.
	Resume bool
	Meter  *Meter // may be nil
}

// A Meter adds up the bytes of some downloads.
type Meter struct {
	Moved atomic.Int64 // that have crossed a link
	Left  atomic.Int64 // to go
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

	kept   int64 // bytes of dst that are worth checking, from an earlier attempt
	filled int64 // as the meter has been told
}

func (d *download) advance(n int64, moved bool) {
	d.filled += n
	if d.Meter.Left.Add(-n); moved {
		d.Meter.Moved.Add(n)
	}
}

// Fetch makes dst a verified copy of the file, without moving dst's offset.
// When a source fails, the next carries on from the same byte, and one that
// had made progress gets another turn. After an error, dst may be resumed.
func (s *Service) Fetch(ctx context.Context, req Request, dst *os.File) error {
	if err := checkDigest(req.Digest); err != nil {
		return err
	}
	if req.Size < 0 || req.Size > maxSize || len(req.Peers) == 0 {
		return fmt.Errorf("fetching %.12s needs its size, up to a petabyte, and at least one source", req.Digest)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.sending.Context(), cancel)()

	d := &download{Request: req, dst: dst, hash: blake3.New()}
	d.Meter = cmp.Or(req.Meter, new(Meter))
	d.Meter.Left.Add(req.Size)
	defer func() { d.advance(req.Size-d.filled, false) }()
	if info, err := dst.Stat(); err == nil && req.Resume && info.Size() <= req.Size {
		d.kept = info.Size()
	}
	holders := slices.DeleteFunc(slices.Clone(req.Peers), func(p peer.ID) bool { return p == s.net.ID() })
	if s.Holds(req.Scope, req.Digest) {
		d.Peers = append([]peer.ID{s.net.ID()}, holders...)
	} else if req.Size >= leastSwarm && len(holders) > 1 {
		if whole, err := s.fetchPieces(ctx, d, holders[:min(len(holders), MaxHolders)]); whole {
			return dst.Truncate(req.Size)
		} else if err != nil {
			return err
		}
	}
	return s.fetchWhole(ctx, d)
}

// Holds reports whether this host would serve the file.
func (s *Service) Holds(scope, digest string) bool {
	f, _, err := s.locate(s.net.ID(), ask{Scope: scope, Digest: digest})
	return err == nil && f.Close() == nil
}

func (s *Service) fetchWhole(ctx context.Context, d *download) error {
	d.restart()
	d.done, _ = io.Copy(d.hash, io.NewSectionReader(d.dst, 0, d.kept)) // what cannot be read is fetched
	d.advance(d.done, false)
	req, dst := d.Request, d.dst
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
	d.advance(-d.filled, false)
}

func (s *Service) fetchFrom(ctx context.Context, source peer.ID, d *download) error {
	a := ask{Scope: d.Scope, Digest: d.Digest, Offset: d.done}
	if source == s.net.ID() {
		f, size, err := s.locate(source, a)
		if err != nil {
			return err
		}
		defer f.Close()
		return d.receive(io.NewSectionReader(f, a.Offset, size-a.Offset), size, false, ctx.Err)
	}

	return s.request(ctx, source, a, d.Size-d.done, func(o offer, r *pacedReader, moved func() error) error {
		return d.receive(r, o.Size, true, func() error {
			if d.done == a.Offset {
				return nil
			}
			return moved()
		})
	})
}

// request asks a source for length bytes, and hands take its offer. moved
// fails once there is a better connection.
func (s *Service) request(ctx context.Context, source peer.ID, a ask, length int64, take func(o offer, r *pacedReader, moved func() error) error) (err error) {
	if err := ctx.Err(); err != nil {
		return err
	}
	stream, err := s.net.NewStream(ctx, source, Protocol)
	if err != nil {
		return network.Explain(err)
	}
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	defer func() {
		if err = network.Explain(err); err != nil {
			_ = stream.Reset()
		}
		stream.Close()
	}()
	// A dead connection is found, and so ended, well before the silence is over.
	quiet := time.AfterFunc(silence, func() { s.net.Suspect(stream.Conn()) })
	defer quiet.Stop()
	watched := watchedStream{patientStream{stream}, quiet}
	r := s.windows.open(source, watched, length)
	defer r.close()
	a.Paced, a.Credit = true, r.credit(0)
	var o offer
	asked := time.Now()
	if err := network.WriteMessage(watched, a); err != nil {
		return err
	} else if err := network.ReadMessage(watched, &o); err != nil {
		return err
	} else if o.Refusal != "" {
		return errors.New(printable.Brief(o.Refusal))
	}
	r.answered(time.Since(asked))
	r.ignored = !o.Paced
	return take(o, r, func() error {
		if s.net.Superseded(stream.Conn()) {
			return errMoved
		}
		return nil
	})
}

// receive takes the rest of a file of the given size from r, asking interrupt
// before each chunk.
func (d *download) receive(r io.Reader, size int64, remote bool, interrupt func() error) error {
	if size != d.Size {
		return fmt.Errorf("its copy is %d bytes, not %d", size, d.Size)
	}
	chunk := chunks.Get().(*[chunkSize]byte)
	defer chunks.Put(chunk)
	counted := io.TeeReader(r, writerFunc(func(p []byte) (int, error) {
		d.advance(int64(len(p)), remote)
		return len(p), nil
	}))
	for d.done < d.Size {
		if err := interrupt(); err != nil {
			return err
		}
		n, readErr := io.ReadFull(counted, chunk[:min(chunkSize, d.Size-d.done)])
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

// A watchedStream fails on silence, however long the whole takes.
type watchedStream struct {
	patientStream
	quiet *time.Timer
}

func (r watchedStream) Read(p []byte) (int, error) {
	r.quiet.Reset(silence / 5)
	// This fails on a closed stream, from which data may still be read.
	_ = r.SetReadDeadline(time.Now().Add(silence))
	n, err := r.Stream.Read(p)
	if os.IsTimeout(err) {
		err = errSilent
	}
	return n, err
}
