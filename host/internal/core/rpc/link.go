package rpc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

const (
	// noticePause keeps a flow of notifications to a dead peer from becoming a
	// flow of dials. Calls always dial.
	noticePause = 500 * time.Millisecond
	// patience is how long a call may go unanswered before its connection is tested.
	patience = 2 * time.Second
	// drainInterval is how often a replaced link looks whether it is still needed.
	drainInterval = 5 * time.Second
)

// A link is the stream on which this host calls one peer. It is never
// repaired: when it fails, so do its calls, and the next call makes a new one.
type link struct {
	net   *network.Network
	queue chan frame
	ctx   context.Context
	fail  context.CancelCauseFunc

	mu      sync.Mutex
	conn    p2p.Conn // nil until the stream is open
	lastID  uint64
	pending map[uint64]chan frame
}

// link returns the link to p, or nil if there is to be none.
func (e *Endpoint) link(p peer.ID, forCall bool) *link {
	e.mu.Lock()
	defer e.mu.Unlock()
	if l := e.links[p]; l != nil {
		conn, alive := l.connection(), l.ctx.Err() == nil
		switch {
		case conn == nil && alive: // it is dialling
			return l
		case conn == nil && !forCall: // its dial has just failed
			return nil
		case conn == nil || !alive || conn.IsClosed():
		case e.net.Superseded(conn):
			e.tasks.Go(l.drain)
		default:
			return l
		}
	}
	l := &link{net: e.net, queue: make(chan frame, queueLength), pending: map[uint64]chan frame{}}
	l.ctx, l.fail = context.WithCancelCause(context.Background())
	if !e.tasks.Go(func() { e.keep(p, l) }) {
		return nil
	}
	e.links[p] = l
	return l
}

// keep runs l until it fails, and then forgets it.
func (e *Endpoint) keep(p peer.ID, l *link) {
	defer context.AfterFunc(e.tasks.Context(), func() { l.fail(ErrClosed) })()
	l.run(p)
	if l.connection() == nil {
		wait.Sleep(e.tasks.Context(), noticePause)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.links[p] == l {
		delete(e.links, p)
	}
}

func (l *link) connection() p2p.Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.conn
}

func (l *link) run(p peer.ID) {
	s, err := l.net.NewStream(l.ctx, p, Protocol)
	if err != nil {
		l.fail(network.Explain(err))
		return
	}
	l.mu.Lock()
	l.conn = s.Conn()
	l.mu.Unlock()
	context.AfterFunc(l.ctx, func() { _ = s.Reset() })
	lost := func(err error) { l.fail(fmt.Errorf("lost touch with %s: %w", p, network.Explain(err))) }

	var writer sync.WaitGroup
	defer writer.Wait()
	writer.Go(func() { lost(writeFrames(l.ctx, s, l.queue)) })
	for r := bufio.NewReader(s); ; {
		f, err := readFrame(r)
		if err != nil {
			lost(err)
			return
		}
		if replies := l.forget(f.id); replies != nil {
			replies <- f
		}
	}
}

// drain ends a link that has been replaced, once its calls have returned.
func (l *link) drain() {
	for wait.Sleep(l.ctx, drainInterval) {
		l.mu.Lock()
		idle := len(l.pending) == 0 && len(l.queue) == 0
		l.mu.Unlock()
		if idle {
			l.fail(errors.New("the connection was replaced"))
		}
	}
}

func (l *link) forget(id uint64) chan frame {
	l.mu.Lock()
	defer l.mu.Unlock()
	replies := l.pending[id]
	delete(l.pending, id)
	return replies
}

// offer queues a frame if that leaves room for calls, which matter more.
func (l *link) offer(f frame) {
	if len(l.queue) < queueLength*3/4 {
		select {
		case l.queue <- f:
		default:
		}
	}
}

func (l *link) call(ctx context.Context, f frame) (frame, error) {
	replies := make(chan frame, 1)
	l.mu.Lock()
	l.lastID++
	f.id = l.lastID
	l.pending[f.id] = replies
	l.mu.Unlock()
	defer l.forget(f.id)

	slow := time.NewTimer(patience)
	defer slow.Stop()
	for queue := l.queue; ; {
		select {
		case queue <- f:
			queue = nil
		case reply := <-replies:
			return reply, nil
		case <-slow.C:
			l.suspect()
		case <-l.ctx.Done():
			if len(replies) > 0 {
				return <-replies, nil
			}
			return frame{}, context.Cause(l.ctx)
		case <-ctx.Done():
			l.offer(frame{kind: kindCancel, id: f.id})
			if errors.Is(ctx.Err(), context.DeadlineExceeded) {
				l.suspect()
			}
			return frame{}, ctx.Err()
		}
	}
}

func (l *link) suspect() {
	if conn := l.connection(); conn != nil {
		l.net.Suspect(conn)
	}
}
