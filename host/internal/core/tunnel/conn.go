package tunnel

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"sync/atomic"
)

var errBroken = errors.New("the connection to the replica was broken")

// A conn is the scheduler's end of a connection in a session.
type conn struct {
	net.Conn
	sent  atomic.Uint64
	given atomic.Pointer[uint64] // of those, once the replica has hung up

	header [8]byte
	left   int   // of the frame in hand
	end    error // once there are no more
}

func (c *conn) Write(p []byte) (int, error) {
	c.sent.Add(uint64(len(p)))
	return c.Conn.Write(p)
}

// Mark returns a function which reports whether the replica is known to have
// hung up before it was given anything that is written from now on.
func (c *conn) Mark() (missed func() bool) {
	before := c.sent.Load()
	return func() bool {
		given := c.given.Load()
		return given != nil && *given <= before
	}
}

func (c *conn) Read(p []byte) (int, error) {
	for c.left == 0 && c.end == nil {
		c.end = c.nextFrame()
	}
	if c.end != nil {
		return 0, c.end
	}
	n, err := c.Conn.Read(p[:min(len(p), c.left)])
	if c.left -= n; err != nil {
		c.end = errBroken
	}
	return n, c.end
}

// nextFrame returns io.EOF only if the replica closed the connection, so that a
// cut reply does not pass for a whole one.
func (c *conn) nextFrame() error {
	if _, err := io.ReadFull(c.Conn, c.header[:frameHeader]); err != nil {
		return errBroken
	}
	size := binary.BigEndian.Uint32(c.header[:])
	if size <= maxFrame {
		c.left = int(size)
		return nil
	}
	if _, err := io.ReadFull(c.Conn, c.header[:]); err != nil {
		return errBroken
	}
	given := binary.BigEndian.Uint64(c.header[:])
	if c.given.Store(&given); size == frameClosed {
		return io.EOF
	}
	return errBroken
}
