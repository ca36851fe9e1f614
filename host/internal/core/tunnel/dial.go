package tunnel

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-yamux/v5"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

// maxSingles is half of QUIC's streams, for a worker that needs one for each connection.
const maxSingles = 128

// A Dialer makes connections to one replica.
type Dialer struct {
	network *network.Network
	worker  peer.ID
	lease   lease.ID
	singles chan struct{} // holds one for each that is open

	turn     chan struct{} // a lock on what follows, which a caller can stop waiting for
	sessions []session     // new connections take the last
	old      bool          // the worker speaks only single
	closed   bool
}

type session struct {
	*yamux.Session
	over p2p.Conn
}

// NewDialer returns a dialer for the replica on a lease. It must be closed.
func NewDialer(n *network.Network, worker peer.ID, id lease.ID) *Dialer {
	return &Dialer{network: n, worker: worker, lease: id, singles: make(chan struct{}, maxSingles), turn: make(chan struct{}, 1)}
}

// Dial returns once the worker has connected to the replica.
func (d *Dialer) Dial(ctx context.Context) (net.Conn, error) {
	s, err := d.session(ctx)
	if err != nil {
		return nil, err
	} else if s == nil {
		return d.dialSingle(ctx)
	}
	inner, err := s.OpenStream(ctx)
	if err == nil {
		err = awaitConnected(ctx, inner)
	}
	if errors.Is(err, ErrRefused) && s.IsClosed() {
		err = net.ErrClosed
	}
	if err != nil {
		return nil, err
	}
	return &conn{Conn: inner}, nil
}

// session returns nil for a worker that has none.
func (d *Dialer) session(ctx context.Context) (*yamux.Session, error) {
	if err := take(ctx, d.turn); err != nil {
		return nil, err
	}
	defer func() { <-d.turn }()
	if d.closed {
		return nil, net.ErrClosed
	} else if d.old {
		return nil, nil
	}
	if n := len(d.sessions); n > 0 && !d.sessions[n-1].IsClosed() && !d.network.Superseded(d.sessions[n-1].over) {
		return d.sessions[n-1].Session, nil
	}
	d.sessions = slices.DeleteFunc(d.sessions, func(s session) bool { return s.IsClosed() })
	stream, err := d.network.Host().NewStream(ctx, d.worker, shared, single)
	if err != nil {
		return nil, err
	}
	if d.old = stream.Protocol() == single; d.old {
		_ = stream.Reset()
		return nil, nil
	}
	if err := d.name(stream); err != nil {
		return nil, err
	}
	s, err := yamux.Client(sessionConn{streamConn{stream}}, sessionConfig(), nil)
	if err != nil {
		return nil, errors.Join(err, stream.Reset())
	}
	d.sessions = append(d.sessions, session{s, stream.Conn()})
	return s, nil
}

func (d *Dialer) name(stream p2p.Stream) error {
	if _, err := io.WriteString(stream, string(d.lease)+"\n"); err != nil {
		return errors.Join(err, stream.Reset())
	}
	return nil
}

func (d *Dialer) dialSingle(ctx context.Context) (net.Conn, error) {
	if err := take(ctx, d.singles); err != nil {
		return nil, err
	}
	free := sync.OnceFunc(func() { <-d.singles })
	stream, err := d.network.NewStream(ctx, d.worker, single)
	if err == nil {
		err = d.name(stream)
	}
	if err == nil {
		err = awaitConnected(ctx, stream)
	}
	if err != nil {
		free()
		return nil, err
	}
	return singleConn{streamConn{stream}, free}, nil
}

type singleConn struct {
	streamConn
	free func()
}

func (c singleConn) Close() error {
	defer c.free()
	return c.streamConn.Close()
}

func take(ctx context.Context, places chan<- struct{}) error {
	select {
	case places <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

type resettable interface {
	io.Reader
	Reset() error
}

func awaitConnected(ctx context.Context, stream resettable) error {
	stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	_, err := io.ReadFull(stream, make([]byte, 1))
	if !stop() {
		return ctx.Err()
	}
	if err != nil {
		_ = stream.Reset()
	}
	if errors.Is(err, io.EOF) {
		return ErrRefused
	}
	return err
}

// Close ends the sessions, and the connections in them.
func (d *Dialer) Close() {
	d.turn <- struct{}{}
	defer func() { <-d.turn }()
	d.closed = true
	for _, s := range d.sessions {
		_ = s.Close()
	}
}
