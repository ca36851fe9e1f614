package scheduler

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/balancer"
	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/socket"
	"github.com/hypha-host/hypha/sdk"
)

// steady is how long a replica must have been ready for a crash to count as its first.
const steady = 5 * time.Second

// slowStart is how long replicas may take before the job says what it waits for.
const slowStart = 15 * time.Second

// serving keeps replicas of an HTTP server behind one local URL.
type serving struct {
	*execution
	url      string
	balancer *balancer.Balancer
	ready    map[*member]*replica
	metrics  map[string]float64
}

type replica struct {
	*balancer.Backend
	since   time.Time
	retired bool
}

func newServing(e *execution) (*serving, error) {
	listen := func(port int) (net.Listener, error) { return net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(port)) }
	listener, err := listen(cmp.Or(e.Spec.Serve.Port, e.Port))
	if err != nil && e.Spec.Serve.Port == 0 {
		listener, err = listen(0)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; choose another serve.port", err)
	}
	s := &serving{execution: e, url: "http://" + listener.Addr().String(), balancer: balancer.New(), ready: map[*member]*replica{}}
	server := socket.ServeOn(listener, socket.LocalOnly(s.balancer))
	e.mu.Lock()
	defer e.mu.Unlock()
	e.running.Go(func() {
		<-e.ctx.Done()
		server.Close()
		s.balancer.Close()
	})
	e.Port = listener.Addr().(*net.TCPAddr).Port
	return s, e.s.store.put(e.record)
}

// demand asks for the minimum only while there is no replica at all, since any
// one more helps a job that is already serving.
func (s *serving) demand() []demand {
	d := demand{sdk.RoleReplica, s.Spec.Workers.Min, s.Spec.Workers.Count}
	if s.hired > 0 {
		d.min = 1
	}
	return []demand{d}
}

func (s *serving) join(m *member) { s.assign(m, s.newTask(m)) }

func (s *serving) update(m *member) {
	r := s.ready[m]
	if len(m.status.Metrics) > 0 {
		s.metrics = m.status.Metrics
	}
	switch {
	case m.status.Phase == control.Exited:
		if r != nil && time.Since(r.since) > steady {
			m.crashes = 0
		}
		s.crash(m, cmp.Or(m.status.Error, "it exited; a replica must keep serving on $PORT"), auction.Doubted)
	case m.draining && r == nil:
		s.dismiss(m)
	case m.draining && !r.retired:
		r.retired = true
		s.spawn(func() {
			r.Retire(m.ctx)
			s.locked(func() { s.dismiss(m) })
		})
	case m.status.Phase == control.Ready && r == nil:
		backend := s.balancer.Add(func(ctx context.Context) (net.Conn, error) { return s.tunnel(ctx, m) })
		s.ready[m] = &replica{Backend: backend, since: time.Now()}
		s.log.note("replica %s is ready", m.peer)
	}
}

func (s *serving) leave(m *member) {
	if r := s.ready[m]; r != nil {
		r.Remove()
		delete(s.ready, m)
	}
}

func (s *serving) tunnel(ctx context.Context, m *member) (net.Conn, error) {
	if m.worker == s.s.Network.ID() {
		return s.s.DialReplica(ctx, m.ref.Lease)
	}
	stream, err := s.s.Network.NewStream(ctx, m.worker, control.TunnelProtocol)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	if _, err = io.WriteString(stream, string(m.ref.Lease)+"\n"); err == nil {
		_, err = io.ReadFull(stream, make([]byte, 1))
	}
	if err != nil {
		return nil, errors.Join(errors.New("the replica is not listening"), stream.Reset())
	}
	return streamConn{stream}, nil
}

type streamConn struct{ p2p.Stream }

func (streamConn) LocalAddr() net.Addr  { return &net.UnixAddr{Net: "libp2p"} }
func (streamConn) RemoteAddr() net.Addr { return &net.UnixAddr{Net: "libp2p"} }

func (s *serving) describe(d *Detail, _ bool) {
	d.URL, d.Tasks, d.Samples = s.url, &Tasks{Done: len(s.ready), Total: s.Spec.Workers.Count}, s.balancer.Served()
	if s.ctx.Err() != nil {
		d.Tasks.Done = 0
	}
	if len(s.ready) == 0 && len(s.members) > 0 && d.Reason == "" && time.Since(s.members[0].since) > slowStart {
		d.Reason = "no replica is ready yet\nEach must listen on 127.0.0.1:$PORT, and answer at serve.ready_path if that is set."
	}
	if s.metrics != nil {
		d.Metrics = s.metrics
	}
	served := map[string]int64{}
	for m, r := range s.ready {
		served[m.peer] = r.Served()
	}
	d.keepWorkers(func(w *Worker) bool {
		w.Samples = served[w.PeerID]
		return false
	})
}
