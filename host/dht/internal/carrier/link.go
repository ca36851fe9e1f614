package carrier

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

const (
	// A caller closes a link after this much silence. The callee waits twice
	// as long, so that it never closes one that is about to be used.
	idleTimeout = 2 * time.Minute
	// maxServing bounds the calls of one link that are handled at once. The
	// rest wait in the stream.
	maxServing = 16
)

var (
	errBroken  = errors.New("the stream broke")
	errTimeout = errors.New("no answer in time")
)

// writer lets goroutines take turns on a stream. The turn is a channel because
// waiting for a mutex would stop a simulated clock.
type writer struct {
	stream   network.Stream
	turn     chan struct{}
	deadline deadline
}

func newWriter(s network.Stream, timeout time.Duration) *writer {
	return &writer{s, make(chan struct{}, 1), deadline{set: s.SetWriteDeadline, timeout: timeout}}
}

func (w *writer) write(e *wire.Envelope) error {
	w.turn <- struct{}{}
	defer func() { <-w.turn }()
	w.deadline.extend()
	err := writeEnvelope(w.stream, e)
	if err != nil {
		_ = w.stream.Reset() // half a frame may have gone
	}
	return err
}

// link is the caller's end of a long-lived stream. Replies come in any order.
type link struct {
	*writer
	from   Message
	broken chan struct{}

	mu      sync.Mutex
	last    uint64
	replies uint64
	waiting map[uint64]chan *wire.Envelope
}

// adopt makes s the link to its peer, unless another call got there first.
func (c *Carrier) adopt(s network.Stream) (*link, error) {
	from := origin(s)
	l := &link{writer: newWriter(s, c.timeout), from: from, broken: make(chan struct{}), waiting: map[uint64]chan *wire.Envelope{}}
	c.mu.Lock()
	if other := c.links[from.From]; other != nil && other.stream.Conn() == s.Conn() && !other.isBroken() {
		c.mu.Unlock()
		_ = s.Reset()
		return other, nil
	}
	c.links[from.From] = l
	c.mu.Unlock()

	started := c.own(s, func() {
		l.receive()
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.links[from.From] == l {
			delete(c.links, from.From)
		}
	})
	if !started {
		close(l.broken)
		return nil, ErrClosed
	}
	return l, nil
}

func (l *link) isBroken() bool {
	select {
	case <-l.broken:
		return true
	default:
		return false
	}
}

func (l *link) receive() {
	defer func() {
		close(l.broken)
		_ = l.stream.Reset()
	}()
	r := bufio.NewReader(l.stream)
	idle := deadline{set: l.stream.SetReadDeadline, timeout: idleTimeout}
	for {
		idle.extend()
		reply, err := readEnvelope(r, new(charge))
		if err != nil || len(reply.Id) != 8 {
			return
		}
		id := binary.BigEndian.Uint64(reply.Id)
		l.mu.Lock()
		l.replies++
		waiter := l.waiting[id]
		delete(l.waiting, id)
		l.mu.Unlock()
		if waiter != nil {
			waiter <- reply
		}
	}
}

func (l *link) call(call *wire.Call, by time.Time) (Message, error) {
	waiter := make(chan *wire.Envelope, 1)
	l.mu.Lock()
	l.last++
	id, heard := l.last, l.replies
	l.waiting[id] = waiter
	l.mu.Unlock()

	if err := l.write(&wire.Envelope{Id: binary.BigEndian.AppendUint64(nil, id), Call: call}); err != nil {
		<-l.broken // so that a retry does not pick this link again
		return Message{}, fmt.Errorf("%w: %w", errBroken, err)
	}
	timer := time.NewTimer(time.Until(by))
	defer timer.Stop()
	select {
	case reply := <-waiter:
		return outcome(l.from, reply)
	case <-l.broken:
		if len(waiter) > 0 {
			return outcome(l.from, <-waiter)
		}
		return Message{}, errBroken
	case <-timer.C:
	}
	l.mu.Lock()
	delete(l.waiting, id)
	silent := l.replies == heard
	l.mu.Unlock()
	if silent {
		// The next call may find a better connection.
		_ = l.stream.Reset()
	}
	return Message{}, errTimeout
}

func (c *Carrier) serveLink(s network.Stream) {
	var handlers sync.WaitGroup
	defer handlers.Wait()
	defer func() { _ = s.Reset() }()

	from, r, w := origin(s), bufio.NewReader(s), newWriter(s, c.timeout)
	idle := deadline{set: s.SetReadDeadline, timeout: 2 * idleTimeout}
	slots := make(chan struct{}, maxServing)
	serve := func(request *wire.Envelope, held *charge) {
		defer held.release()
		_ = w.write(c.answer(from, request, held)) // a failure resets the stream, which ends the loop
	}
	for {
		idle.extend()
		held := &charge{budget: &c.budget}
		request, err := readEnvelope(r, held)
		if err != nil || request.Call == nil {
			held.release()
			return
		}
		if request.Call.Method == wire.Find {
			serve(request, held)
			continue
		}
		slots <- struct{}{}
		handlers.Go(func() {
			serve(request, held)
			<-slots
		})
	}
}

// deadline stays about timeout ahead of a stream, without moving a timer for
// every message.
type deadline struct {
	set     func(time.Time) error
	timeout time.Duration
	moved   time.Time
}

func (d *deadline) extend() {
	if now := time.Now(); now.Sub(d.moved) > d.timeout/8 {
		d.moved = now
		_ = d.set(now.Add(d.timeout)) // fails only on a stream that is already dead
	}
}
