// Package carrier moves DHT calls over libp2p: on one long-lived stream between
// our own nodes, and on a stream per call for hivemind's.
package carrier

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/hypha-host/hypha/host/dht/internal/group"
	"github.com/hypha-host/hypha/host/dht/internal/wire"
)

// Protocol is the id of the long-lived stream.
const Protocol protocol.ID = "/hypha/dht/1.0.0"

// ErrClosed is the outcome of calls on a closed Carrier.
var ErrClosed = errors.New("the DHT is closed")

// Refusal is an error that the callee sent, and so a sign of life.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Message is a request or a response that has arrived.
type Message struct {
	From    peer.ID
	Relayed bool
	Body    []byte
}

// Handler answers a call. It must not block on a find: those are answered in
// line, which saves a goroutine on the commonest call.
type Handler func(ctx context.Context, method string, request Message) ([]byte, error)

// Carrier makes calls, and serves them once told to.
type Carrier struct {
	host     host.Host
	hivemind bool
	timeout  time.Duration
	handler  Handler
	group    *group.Group
	budget   budget

	mu    sync.Mutex
	links map[peer.ID]*link
}

// New returns a carrier whose calls fail after timeout.
func New(h host.Host, hivemind bool, timeout time.Duration) *Carrier {
	return &Carrier{host: h, hivemind: hivemind, timeout: timeout, group: group.New(), links: map[peer.ID]*link{}}
}

// Protocols lists what the carrier speaks.
func (c *Carrier) Protocols() []protocol.ID {
	if c.hivemind {
		return []protocol.ID{Protocol, wire.Find, wire.Store, wire.Ping}
	}
	return []protocol.ID{Protocol}
}

// Serve starts answering calls.
func (c *Carrier) Serve(handler Handler) {
	c.handler = handler
	for _, id := range c.Protocols() {
		serve := c.serveOne
		if id == Protocol {
			serve = c.serveLink
		}
		c.host.SetStreamHandler(id, func(s network.Stream) { c.own(s, func() { serve(s) }) })
	}
}

// Close ends every stream, and waits for the handlers.
func (c *Carrier) Close() {
	if c.handler != nil {
		for _, id := range c.Protocols() {
			c.host.RemoveStreamHandler(id)
		}
	}
	c.group.Close()
}

// own runs use in a goroutine that Close interrupts, by resetting s.
func (c *Carrier) own(s network.Stream, use func()) bool {
	ok := c.group.Go(func() {
		defer context.AfterFunc(c.group.Context(), func() { _ = s.Reset() })()
		use()
	})
	if !ok {
		_ = s.Reset()
	}
	return ok
}

// Call sends a request and waits for its response. If it must first open a
// stream, it calls beforeDial.
func (c *Carrier) Call(to peer.ID, method string, request []byte, beforeDial func()) (Message, error) {
	by := time.Now().Add(c.timeout)
	call := &wire.Call{Method: method, Request: request}
	c.mu.Lock()
	l := c.links[to]
	c.mu.Unlock()
	// A relayed link is given up once there is a direct connection.
	if l != nil && (!l.from.Relayed || !c.direct(to)) {
		// The link may have died unnoticed, as when the peer restarted.
		if m, err := l.call(call, by); !errors.Is(err, errBroken) {
			return m, err
		}
	}

	beforeDial()
	ctx, cancel := context.WithDeadline(network.WithAllowLimitedConn(c.group.Context(), "dht"), by)
	defer cancel()
	offered := []protocol.ID{Protocol}
	if c.hivemind {
		offered = append(offered, protocol.ID(method))
	}
	s, err := c.host.NewStream(ctx, to, offered...)
	if err != nil {
		return Message{}, err
	}
	if s.Protocol() != Protocol {
		return callOnce(ctx, s, call)
	}
	if l, err = c.adopt(s); err != nil {
		return Message{}, err
	}
	return l.call(call, by)
}

func (c *Carrier) direct(p peer.ID) bool {
	return slices.ContainsFunc(c.host.Network().ConnsToPeer(p), func(conn network.Conn) bool { return !IsRelay(conn.RemoteMultiaddr()) })
}

// IsRelay reports whether addr leads through a relay.
func IsRelay(addr ma.Multiaddr) bool {
	return slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
}

// origin returns a Message from the far end of s, without a body.
func origin(s network.Stream) Message {
	return Message{From: s.Conn().RemotePeer(), Relayed: IsRelay(s.Conn().RemoteMultiaddr())}
}

func (c *Carrier) answer(from Message, request *wire.Envelope, held *charge) *wire.Envelope {
	from.Body = request.Call.Request
	response, err := c.handler(c.group.Context(), request.Call.Method, from)
	if err == nil && len(response) > wire.MaxSize-1024 {
		err = fmt.Errorf("the response would be over %d bytes; ask for fewer keys", wire.MaxSize)
	}
	if err == nil {
		err = held.add(2 * len(response)) // it is copied into its frame
	}
	if err != nil {
		return &wire.Envelope{Id: request.Id, Outcome: &wire.Outcome{Error: []byte(err.Error())}}
	}
	return &wire.Envelope{Id: request.Id, Outcome: &wire.Outcome{Response: response}}
}

func outcome(from Message, reply *wire.Envelope) (Message, error) {
	if text := reply.GetOutcome().GetError(); len(text) > 0 {
		return Message{}, Refusal(text)
	}
	if reply.Outcome == nil {
		return Message{}, errors.New("the reply has no result")
	}
	from.Body = reply.Outcome.Response
	return from, nil
}

func writeEnvelope(w io.Writer, e *wire.Envelope) error {
	size := e.SizeVT()
	frame := binary.AppendUvarint(make([]byte, 0, binary.MaxVarintLen32+size), uint64(size))
	if _, err := e.MarshalToSizedBufferVT(frame[len(frame) : len(frame)+size]); err != nil {
		return err
	}
	_, err := w.Write(frame[:len(frame)+size])
	return err
}

func readEnvelope(r *bufio.Reader, held *charge) (*wire.Envelope, error) {
	size, err := binary.ReadUvarint(r)
	if err != nil {
		return nil, err
	}
	if size > wire.MaxSize {
		return nil, fmt.Errorf("message is %d bytes; the limit is %d", size, wire.MaxSize)
	}
	// Memory follows the bytes that arrive, not the length that was promised.
	var frame []byte
	for len(frame) < int(size) {
		have := len(frame)
		more := min(int(size)-have, max(have, 64<<10))
		if err := held.add(more); err != nil {
			return nil, err
		}
		frame = append(frame, make([]byte, more)...)
		if _, err := io.ReadFull(r, frame[have:]); err != nil {
			return nil, err
		}
	}
	e := new(wire.Envelope)
	return e, wire.Unmarshal(frame, e)
}
