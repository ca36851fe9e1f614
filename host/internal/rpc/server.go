package rpc

import (
	"bufio"
	"context"
	"fmt"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"
)

// A budget is what one peer may have this host do, over all its streams.
type budget struct {
	streams int           // guarded by Endpoint.mu
	pace    *rate.Limiter // nil for this host itself

	mu            sync.Mutex
	running, size int
}

func (b *budget) take(size int) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.pace != nil && !b.pace.Allow():
		return fmt.Errorf("the peer is busy: the limit is %d calls a second", maxRate)
	case b.running >= maxRunning || b.size+size > maxRunningSize:
		return fmt.Errorf("the peer is busy: the limit is %d calls or %d MiB at once", maxRunning, maxRunningSize>>20)
	}
	b.running++
	b.size += size
	return nil
}

func (b *budget) release(size int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.running--
	b.size -= size
}

func (e *Endpoint) openBudget(p peer.ID) (b *budget, done func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if b = e.budgets[p]; b == nil {
		b = &budget{pace: rate.NewLimiter(maxRate, maxRate)}
		e.budgets[p] = b
	}
	b.streams++
	return b, func() {
		e.mu.Lock()
		defer e.mu.Unlock()
		if b.streams--; b.streams == 0 {
			delete(e.budgets, p)
		}
	}
}

// serve answers one peer's stream until it ends.
func (e *Endpoint) serve(s p2p.Stream) {
	defer func() { _ = s.Reset() }()
	if !e.begin() {
		return
	}
	defer e.tasks.Done()
	from := s.Conn().RemotePeer()
	budget, done := e.openBudget(from)
	defer done()

	var handlers sync.WaitGroup
	defer handlers.Wait()
	ctx, cancel := context.WithCancel(e.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = s.Reset() })

	replies := make(chan frame)
	handlers.Go(func() {
		defer cancel()
		_ = writeFrames(ctx, s, replies) // the reader fails too
	})
	reply := func(f frame) {
		select {
		case replies <- f:
		case <-ctx.Done():
		}
	}

	var cancels sync.Map // of running calls, by id
	for r := bufio.NewReader(s); ; {
		f, err := readFrame(r)
		if err != nil || f.kind > kindCancel {
			return
		}
		if f.kind == kindCancel {
			if cancel, ok := cancels.Load(f.id); ok {
				cancel.(context.CancelFunc)()
			}
			continue
		}
		if err := budget.take(len(f.body)); err != nil {
			if f.kind == kindCall {
				reply(frame{kind: kindBusy, id: f.id, body: []byte(err.Error())})
			}
			continue
		}
		if f.kind == kindNotice {
			// Nobody waits for it, so it outlives the stream.
			handlers.Go(func() {
				defer budget.release(len(f.body))
				e.dispatch(e.ctx, from, f)
			})
			continue
		}
		callCtx, cancelCall := context.WithCancel(ctx)
		cancels.Store(f.id, cancelCall)
		handlers.Go(func() {
			defer budget.release(len(f.body))
			defer cancels.Delete(f.id)
			defer cancelCall()
			reply(e.dispatch(callCtx, from, f))
		})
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
		err = fmt.Errorf("this host does not serve %q", f.method)
	} else if err = e.net.Check(ctx, from, h.from); err == nil {
		body, err = h.run(ctx, from, f.body)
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
