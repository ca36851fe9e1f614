package transfer

import (
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/wait"
)

const (
	// MaxHolders is how many of a file's peers are asked for pieces. The rest are
	// asked, for the whole, only if those fail.
	MaxHolders = 8
	// leastSwarm is the size below which asking for pieces costs more than it saves.
	leastSwarm = 4 * leastPiece
	// lanes lets one piece arrive from a holder while the next is being asked for.
	lanes = 2
	// pieceWait is how long a holder keeps a request open when it has no piece for it.
	pieceWait = 500 * time.Millisecond
	// A piece is taken from its sender when the rest of it would take slowFactor
	// times as long as whole ones do, and there is no other left to ask for.
	slowFactor = 3
	watchEvery = 100 * time.Millisecond
)

var (
	errWhole = errors.New("it sends only whole files")
	errSlow  = errors.New("it is too slow")
)

// A swarm is a download from several holders at once. Its stock's lock guards it.
type swarm struct {
	*download
	stock
	claims   map[int]*claim  // the pieces that are arriving
	took     []time.Duration // the pieces that have, quickest first
	taken    map[int]bool    // from a slow holder, which is done once at most
	movedAt  time.Time
	useless  map[peer.ID]bool // the holders whose last answer was no use
	hasWhole bool             // some holder would send the whole file
	failure  error
	verified int
}

type claim struct {
	began time.Time
	got   int64
	stop  context.CancelCauseFunc
}

// fetchPieces reports whether it got the whole file. If not, it leaves the
// download at the first piece that is missing.
func (s *Service) fetchPieces(ctx context.Context, d *download, holders []peer.ID) (bool, error) {
	w := &swarm{download: d, claims: map[int]*claim{}, taken: map[int]bool{}, useless: map[peer.ID]bool{}, movedAt: time.Now()}
	w.cutting = cutting(d.Size)
	w.sent = slices.Repeat([]int{-1}, w.pieces())
	s.mu.Lock()
	s.swarms[name{d.Scope, d.Digest}] = w
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.swarms[name{d.Scope, d.Digest}] == w {
			delete(s.swarms, name{d.Scope, d.Digest})
		}
	}()

	asking, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	for _, holder := range slices.Repeat(holders, lanes) {
		running.Go(func() { s.drawFrom(asking, holder, w) })
	}
	w.watch(ctx, len(holders))
	stop()
	running.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	missing := slices.Index(w.sent, -1)
	if missing >= 0 && w.hashes != nil {
		d.kept, _ = w.span(missing)
	}
	return missing < 0, errors.Join(w.failure, ctx.Err())
}

// watch returns once the file is whole, or pieces have stopped coming.
func (w *swarm) watch(ctx context.Context, holders int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.verified < len(w.sent) && w.failure == nil && ctx.Err() == nil {
		patience := silence
		if w.hasWhole || len(w.useless) == holders {
			patience = pieceWait
		}
		if len(w.claims) == 0 && time.Since(w.movedAt) > patience {
			return
		}
		for piece, c := range w.claims {
			_, length := w.span(piece)
			left := time.Since(c.began).Seconds() * float64(length-c.got) / float64(c.got+1)
			if w.verified+len(w.claims) == len(w.sent) && len(w.took) > 0 && !w.taken[piece] &&
				time.Since(c.began) > pieceWait && left > slowFactor*w.took[len(w.took)/2].Seconds() {
				w.taken[piece] = true
				c.stop(errSlow)
			}
		}
		tick, cancel := context.WithTimeout(ctx, watchEvery)
		w.changed.Wait(tick, &w.mu)
		cancel()
	}
}

// drawFrom asks one holder for pieces until ctx ends. One that has none may be
// about to begin its own download.
func (s *Service) drawFrom(ctx context.Context, holder peer.ID, w *swarm) {
	for pause := watchEvery / 2; ctx.Err() == nil; {
		err := s.fetchPiece(ctx, holder, w)
		w.locked(func() {
			if w.useless[holder] = true; err == nil {
				delete(w.useless, holder)
			} else if errors.As(err, new(diskError)) {
				w.failure = err
			}
			w.hasWhole = w.hasWhole || errors.Is(err, errWhole)
		})
		switch {
		case errors.Is(err, errWhole) || errors.Is(err, errCorrupt):
			return
		case errors.Is(err, errSlow):
			wait.Sleep(ctx, silence/2)
		case err != nil:
			wait.Sleep(ctx, pause)
			pause = min(2*pause, 2*pieceWait)
		}
	}
}

// wanted waits until some piece is neither here nor on its way.
func (w *swarm) wanted(ctx context.Context) (a ask) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for {
		// A host that knows no pieces takes this for a request for nothing.
		a = ask{Scope: w.Scope, Digest: w.Digest, Offset: w.Size, Hashes: w.hashes == nil}
		for piece, sent := range w.sent {
			if sent < 0 && w.claims[piece] == nil {
				a.Pieces = append(a.Pieces, piece)
			}
		}
		if len(a.Pieces) > 0 || !w.changed.Wait(ctx, &w.mu) {
			return a
		}
	}
}

func (s *Service) fetchPiece(ctx context.Context, holder peer.ID, w *swarm) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	err := s.request(ctx, holder, w.wanted(ctx), 0, func(o offer, r *pacedReader, _ func() error) error {
		switch {
		case !o.Paced:
			return errWhole
		case o.Size != w.Size || o.Piece != nil && (*o.Piece < 0 || *o.Piece >= w.pieces()):
			return errCorrupt
		case o.Piece == nil:
			w.locked(func() {
				if o.Busy && !w.hasWhole {
					w.movedAt = time.Now()
				}
			})
			return nil
		}
		if err := w.learn(o.Hashes); err != nil {
			return err
		}
		return w.receivePiece(*o.Piece, r, &claim{began: time.Now(), stop: stop})
	})
	if cause := context.Cause(ctx); err != nil && cause != nil {
		return cause
	}
	return err
}

// learn takes the first sound list of hashes, and with it whatever pieces an
// earlier attempt has left in the file.
func (w *swarm) learn(hashes []treeHash) (err error) {
	w.locked(func() {
		if w.hashes != nil {
			return
		} else if !w.vouch(hashes, w.Digest) {
			err = errCorrupt
			return
		}
		w.hashes = hashes
		for piece := range hashes {
			if offset, length := w.span(piece); offset+length <= w.kept {
				if hash, err := w.hashPiece(piece, io.NewSectionReader(w.dst, offset, length)); err == nil && hash == hashes[piece] {
					w.sent[piece], w.verified = 0, w.verified+1
					w.advance(length, false)
				}
			}
		}
	})
	return err
}

func (w *swarm) receivePiece(piece int, r *pacedReader, c *claim) error {
	w.mu.Lock()
	free := w.sent[piece] < 0 && w.claims[piece] == nil
	if free {
		w.claims[piece] = c
	}
	w.mu.Unlock()
	if !free {
		return nil // another holder has offered it meanwhile, and no credit was given
	}
	offset, length := w.span(piece)
	r.total = length
	r.give(r.credit(0))
	hash, err := w.hashPiece(piece, io.TeeReader(r, writerFunc(func(p []byte) (int, error) {
		if _, err := w.dst.WriteAt(p, offset+c.got); err != nil {
			return 0, diskError{err}
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		c.got += int64(len(p))
		w.advance(int64(len(p)), true)
		return len(p), nil
	})))
	if err == nil && hash != w.hashes[piece] {
		err = errCorrupt
	}
	w.locked(func() {
		if delete(w.claims, piece); err != nil {
			w.advance(-c.got, false)
			return
		}
		at, _ := slices.BinarySearch(w.took, time.Since(c.began))
		w.sent[piece], w.verified, w.took, w.movedAt = 0, w.verified+1, slices.Insert(w.took, at, time.Since(c.began)), time.Now()
	})
	return err
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }
