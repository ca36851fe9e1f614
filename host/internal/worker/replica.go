package worker

import (
	"context"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/tunnel"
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
// path, answers there with success. From then on its scheduler asks, since only
// that knows whether it is busy.
func (t *task) awaitReady(ctx context.Context, port int) {
	for ; ctx.Err() == nil; wait.Sleep(ctx, 50*time.Millisecond) {
		if answers(ctx, port, t.spec.ReadyPath) {
			t.become(control.Ready, func(*control.Status) { t.port = port })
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

// findReplica is a tunnel.Finder for the replicas that have become ready.
func (w *Worker) findReplica(id lease.ID, scheduler peer.ID) (context.Context, string) {
	var t *task
	w.mu.Lock()
	if s := w.slots[id]; s != nil && s.scheduler() == scheduler {
		t = s.task
	}
	w.mu.Unlock()
	if t == nil || t.snapshot().Phase != control.Ready {
		return nil, ""
	}
	return t.ctx, loopback(t.port)
}

func (w *Worker) serveTunnels() { tunnel.Serve(w.Network, w.findReplica) }

// DialReplica stands in for the tunnel when the scheduler is on this very host,
// which cannot open a stream to itself.
func (w *Worker) DialReplica(ctx context.Context, id lease.ID) (net.Conn, error) {
	_, address := w.findReplica(id, w.Network.ID())
	if address == "" {
		return nil, tunnel.ErrRefused
	}
	return tunnel.Connect(ctx, address)
}
