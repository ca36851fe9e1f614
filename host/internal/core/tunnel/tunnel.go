// Package tunnel carries connections from a scheduler to its replicas.
//
// All those to one replica share one stream, since QUIC allows a peer only 256
// streams and one window between them. However many clients a replica has, and
// however slowly they read, that leaves room for transfers and control.
package tunnel

import (
	"errors"
	"io"
	"net"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-yamux/v5"
)

// On either protocol, the scheduler first writes the lease's id and a newline.
const (
	// shared then speaks yamux. The worker answers each of its streams with a
	// zero byte once it has connected, and sends the replica's bytes in frames.
	shared = "/hypha/tunnel/2"
	// single carries one connection, bare after the zero byte. It is all that
	// the first release speaks.
	single = "/hypha/tunnel/1"
)

// A frame is a size of four bytes, and that many of the replica's bytes. The
// last has one of these for its size, and then in eight bytes how many of the
// scheduler's the replica was given.
const (
	frameClosed = 1<<32 - 1 - iota
	frameBroken
)

const (
	frameHeader = 4
	maxFrame    = 32 << 10
	maxConns    = 8192    // twice the requests that a job takes at once
	maxWindow   = 8 << 20 // fills 500 Mbit/s at 100 ms
)

// ErrRefused says that the worker was reached, and could not connect.
var ErrRefused = errors.New("the replica is not listening")

func sessionConfig() *yamux.Config {
	c := yamux.DefaultConfig()
	c.AcceptBacklog, c.MaxIncomingStreams, c.MaxStreamWindowSize = 1024, maxConns, maxWindow
	c.ConnectionWriteTimeout = time.Minute // it is for the lease to say when a worker is lost
	c.LogOutput = io.Discard
	return c
}

type streamConn struct{ p2p.Stream }

func (streamConn) LocalAddr() net.Addr  { return &net.UnixAddr{Net: "libp2p"} }
func (streamConn) RemoteAddr() net.Addr { return &net.UnixAddr{Net: "libp2p"} }

// sessionConn ends a session at once, even if its stream is blocked.
type sessionConn struct{ streamConn }

func (c sessionConn) Close() error { return c.Reset() }
