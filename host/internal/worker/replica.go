package worker

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/lease"
	"github.com/hypha-host/hypha/host/internal/wait"
)

func freePort() (int, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return 0, err
	}
	return l.Addr().(*net.TCPAddr).Port, l.Close()
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// awaitReady marks a replica ready once it listens and, if the job names a
// path, answers there with success.
func (t *task) awaitReady(ctx context.Context, port int) {
	for ; ctx.Err() == nil; wait.Sleep(ctx, 50*time.Millisecond) {
		if answers(ctx, port, t.spec.ReadyPath) {
			t.update(func(s *control.Status) { s.Phase, t.port = control.Ready, port })
			return
		}
	}
}

func answers(ctx context.Context, port int, path string) bool {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if path == "" {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", loopback(port))
		return err == nil && conn.Close() == nil
	}
	// The slash keeps the job's text out of the address, and a bare transport
	// follows no redirect.
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+loopback(port)+"/"+strings.TrimPrefix(path, "/"), nil)
	if err != nil {
		return false
	}
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(req)
	return err == nil && resp.Body.Close() == nil && resp.StatusCode/100 == 2
}

// readyReplica returns the task on one of a scheduler's own leases, or nil
// unless it is a replica that is ready.
func (w *Worker) readyReplica(id lease.ID, scheduler peer.ID) (t *task) {
	w.mu.Lock()
	if s := w.slots[id]; s != nil && s.scheduler() == scheduler {
		t = s.task
	}
	w.mu.Unlock()
	if t == nil || t.snapshot().Phase != control.Ready {
		return nil
	}
	return t
}

// DialReplica stands in for the tunnel when the scheduler is on this very host,
// which cannot open a stream to itself.
func (w *Worker) DialReplica(ctx context.Context, id lease.ID) (net.Conn, error) {
	t := w.readyReplica(id, w.Network.ID())
	if t == nil {
		return nil, errors.New("the replica is not listening")
	}
	return new(net.Dialer).DialContext(ctx, "tcp", loopback(t.port))
}

// tunnel joins a scheduler's stream to its replica.
func (w *Worker) tunnel(stream p2p.Stream) {
	defer stream.Close()
	in := bufio.NewReader(stream)
	_ = stream.SetReadDeadline(time.Now().Add(lease.Period))
	id, _ := in.ReadSlice('\n') // a broken header names no lease
	_ = stream.SetReadDeadline(time.Time{})

	t := w.readyReplica(lease.ID(strings.TrimSpace(string(id))), stream.Conn().RemotePeer())
	if t == nil {
		return
	}
	conn, err := new(net.Dialer).DialContext(t.ctx, "tcp", loopback(t.port))
	if err != nil {
		return
	}
	defer conn.Close()
	defer context.AfterFunc(t.ctx, func() { _ = stream.Reset() })()
	if _, err := stream.Write([]byte{0}); err != nil {
		return
	}
	var upstream sync.WaitGroup
	defer upstream.Wait()
	upstream.Go(func() {
		_, _ = io.Copy(conn, in) // the caller has hung up, one way or another
		conn.Close()
	})
	if _, err := io.Copy(stream, conn); err != nil {
		_ = stream.Reset() // so that a cut reply does not pass for a whole one
	}
	_ = stream.Close()
}
