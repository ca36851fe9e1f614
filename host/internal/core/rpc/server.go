package rpc

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/panics"
)

// A session is the serving end of a peer's link.
type session struct {
	*Endpoint
	from    peer.ID
	budget  *budget
	ctx     context.Context // ends with the stream
	replies chan frame
	running sync.WaitGroup
	cancels sync.Map // of running calls, by id
}

// serve answers one peer's stream until it ends.
func (e *Endpoint) serve(stream p2p.Stream) {
	defer func() { _ = stream.Reset() }()
	e.tasks.Do(func() {
		from := stream.Conn().RemotePeer()
		budget, done := e.openBudget(from)
		defer done()
		ctx, cancel := context.WithCancel(e.tasks.Context())
		context.AfterFunc(ctx, func() { _ = stream.Reset() })

		s := &session{Endpoint: e, from: from, budget: budget, ctx: ctx, replies: make(chan frame)}
		s.running.Go(func() {
			defer cancel()
			_ = writeFrames(ctx, stream, s.replies) // the reader fails too
		})
		for r := bufio.NewReader(stream); s.receive(r) == nil; {
		}
		cancel()
		s.running.Wait()
	})
}

// receive acts on the next frame. It charges the budget on the header's word,
// so that frames which never finish arriving cannot add up over many streams.
func (s *session) receive(r io.Reader) error {
	h, err := readHeader(r)
	switch {
	case err != nil:
		return err
	case h.kind > kindCancel:
		return errMalformed
	case h.kind == kindCancel:
		if cancel, ok := s.cancels.Load(h.id); ok {
			cancel.(context.CancelFunc)()
		}
		return h.skipRest(r)
	}
	if err := s.budget.take(h.bodySize); err != nil {
		if h.kind == kindCall {
			s.reply(frame{kind: kindBusy, id: h.id, body: []byte(err.Error())})
		}
		return h.skipRest(r)
	}
	f, err := h.readRest(r)
	if err != nil {
		s.budget.release(h.bodySize)
		return err
	}
	s.start(f)
	return nil
}

// start handles a frame that has been charged to the budget.
func (s *session) start(f frame) {
	if f.kind == kindNotice {
		s.running.Go(func() {
			defer s.budget.release(len(f.body))
			s.dispatch(s.tasks.Context(), s.from, f) // nobody waits for it, so it outlives the stream
		})
		return
	}
	ctx, cancel := context.WithCancel(s.ctx)
	s.cancels.Store(f.id, cancel)
	s.running.Go(func() {
		defer s.budget.release(len(f.body))
		defer s.cancels.Delete(f.id)
		defer cancel()
		s.reply(s.dispatch(ctx, s.from, f))
	})
}

func (s *session) reply(f frame) {
	select {
	case s.replies <- f:
	case <-s.ctx.Done():
	}
}

// dispatch checks the caller's role, on every call, and runs the handler.
func (e *Endpoint) dispatch(ctx context.Context, from peer.ID, f frame) frame {
	e.mu.Lock()
	h, ok := e.handlers[f.method]
	e.mu.Unlock()
	var body []byte
	var err error
	if !ok {
		err = fmt.Errorf("%s %q", NoMethod, f.method)
	} else if err = e.net.Check(ctx, from, h.from); err == nil {
		if bug := panics.Contain(e.net.Logger(), f.method, func() { body, err = h.run(ctx, from, f.body) }); bug != nil {
			err = bug
		}
	}
	switch {
	case err == nil:
		return frame{kind: kindResult, id: f.id, body: body}
	case ctx.Err() != nil:
		// Being interrupted is not a refusal.
		return frame{kind: kindBusy, id: f.id, body: []byte("the call was interrupted")}
	}
	text := err.Error()
	return frame{kind: kindRefusal, id: f.id, body: []byte(text[:min(len(text), 64<<10)])}
}

// writeTimeout allows the largest message on a link of about 300 kbit/s.
const writeTimeout = 2 * time.Minute

// writeFrames sends frames until ctx ends. Those that are ready together share a packet.
func writeFrames(ctx context.Context, s p2p.Stream, frames <-chan frame) error {
	w := bufio.NewWriter(s)
	for {
		var f frame
		select {
		case f = <-frames:
		default:
			if err := w.Flush(); err != nil {
				return err
			}
			select {
			case f = <-frames:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		if err := s.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
			return err
		}
		if err := f.write(w); err != nil {
			return err
		}
	}
}
