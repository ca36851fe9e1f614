package tunnel

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-yamux/v5"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

// connectPatience runs out only when a replica's queue of connections is full.
// It is less than a scheduler's, who thus learns that the worker is there.
const connectPatience = 3 * time.Second

// A Finder returns the address of the replica on one of a scheduler's own
// leases, and a context that ends with it. The address is "" if there is none.
type Finder func(lease.ID, peer.ID) (life context.Context, address string)

// Serve joins schedulers' tunnels to their replicas.
func Serve(n *network.Network, find Finder) {
	n.Handle(shared, network.Scheduler, find.handler(serveShared))
	n.Handle(single, network.Scheduler, find.handler(serveSingle))
}

func (find Finder) handler(serve func(context.Context, p2p.Stream, string)) p2p.StreamHandler {
	return func(stream p2p.Stream) {
		defer stream.Close()
		in := bufio.NewReader(stream)
		_ = stream.SetReadDeadline(time.Now().Add(lease.Period))
		id, _ := in.ReadSlice('\n') // a broken header names no lease
		_ = stream.SetReadDeadline(time.Time{})
		if life, address := find(lease.ID(strings.TrimSpace(string(id))), stream.Conn().RemotePeer()); address != "" {
			defer context.AfterFunc(life, func() { _ = stream.Reset() })()
			serve(life, buffered{stream, in}, address)
		}
	}
}

type buffered struct {
	p2p.Stream
	in *bufio.Reader
}

func (b buffered) Read(p []byte) (int, error) { return b.in.Read(p) }

// Connect reaches a replica on this machine.
func Connect(ctx context.Context, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: connectPatience}).DialContext(ctx, "tcp", address)
	if err != nil {
		return nil, ErrRefused
	}
	return conn, nil
}

func serveShared(ctx context.Context, stream p2p.Stream, address string) {
	session, err := yamux.Server(sessionConn{streamConn{stream}}, sessionConfig(), nil)
	if err != nil {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	var joining sync.WaitGroup
	defer joining.Wait()
	defer cancel()
	defer session.Close()
	for {
		inner, err := session.AcceptStream()
		if err != nil {
			return
		}
		joining.Go(func() {
			defer inner.Close()
			join(ctx, inner, address, func(replica net.Conn) { relay(inner, replica) })
		})
	}
}

// join connects to the replica, tells the caller so, and lets carry do the rest.
func join(ctx context.Context, caller io.Writer, address string, carry func(replica net.Conn)) {
	replica, err := Connect(ctx, address)
	if err != nil {
		return
	}
	defer replica.Close()
	defer context.AfterFunc(ctx, func() { replica.Close() })()
	if _, err := caller.Write([]byte{0}); err == nil {
		carry(replica)
	}
}

func serveSingle(ctx context.Context, stream p2p.Stream, address string) {
	join(ctx, stream, address, func(replica net.Conn) {
		var upstream sync.WaitGroup
		defer upstream.Wait()
		upstream.Go(func() {
			_, _ = io.Copy(replica, stream) // the caller has hung up, one way or another
			replica.Close()
		})
		if _, err := io.Copy(stream, replica); err != nil {
			_ = stream.Reset() // so that a cut reply does not pass for a whole one
		}
		_ = stream.Close()
	})
}

var buffers = sync.Pool{New: func() any { return new([frameHeader + maxFrame]byte) }}

// relay lasts until the caller hangs up.
func relay(caller *yamux.Stream, replica net.Conn) {
	in := &intake{replica: replica}
	var downstream sync.WaitGroup
	downstream.Go(func() { sendFrames(caller, replica, in) })
	buffer := buffers.Get().(*[frameHeader + maxFrame]byte)
	defer buffers.Put(buffer)
	_, _ = io.CopyBuffer(in, caller, buffer[:])
	_ = caller.Reset() // nobody reads what is still to be sent
	replica.Close()
	downstream.Wait()
}

func sendFrames(caller io.Writer, replica net.Conn, in *intake) {
	buffer := buffers.Get().(*[frameHeader + maxFrame]byte)
	defer buffers.Put(buffer)
	for {
		n, err := replica.Read(buffer[frameHeader:])
		if n > 0 {
			binary.BigEndian.PutUint32(buffer[:], uint32(n))
			if _, err := caller.Write(buffer[:frameHeader+n]); err != nil {
				replica.Close()
				return
			}
		}
		if err != nil {
			end := uint32(frameBroken)
			if errors.Is(err, io.EOF) {
				end = frameClosed
			}
			_, _ = caller.Write(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(buffer[:0], end), in.shut()))
			return
		}
	}
}

// An intake counts what it gives a replica. It drops what the replica will not
// take, since one that refuses an upload still has its reply to deliver.
type intake struct {
	replica net.Conn
	mu      sync.Mutex
	given   uint64
}

func (in *intake) Write(p []byte) (int, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	n, _ := in.replica.Write(p)
	in.given += uint64(n)
	return len(p), nil
}

// shut returns the final count.
func (in *intake) shut() uint64 {
	in.replica.Close()
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.given
}
