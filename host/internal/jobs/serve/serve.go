// Package serve is the kind of job that keeps replicas of an HTTP server behind
// one URL.
package serve

import (
	"bytes"
	"cmp"
	"context"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/socket"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/tunnel"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/serve/balancer"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk"
)

// steady is how long a replica must have been ready for a crash to count as its first.
const steady = 5 * time.Second

// slowStart is how long replicas may take before the job says what it waits for.
const slowStart = 15 * time.Second

// defaultStall is as long as a request waits for a replica.
const defaultStall = 2 * time.Minute

// A Service is a serve job's own part of `job show`.
type Service struct {
	URL      string             `json:"url,omitempty"`
	Listen   string             `json:"listen,omitempty"` // if the job file sets it
	Busy     int                `json:"busy,omitempty"`   // ready replicas that have no time for ready_path
	Requests *balancer.Requests `json:"requests,omitempty"`
}

// Kind takes the serve jobs.
type Kind struct {
	// DialLocal reaches a replica on this host's own worker, if it has one.
	DialLocal func(context.Context, lease.ID) (net.Conn, error)
}

func (Kind) Accepts(s scheduler.Spec) bool { return s.Kind == jobfile.KindServe }

// Endless implements scheduler.Endless.
func (Kind) Endless() {}

type serving struct {
	*scheduler.Execution
	kind     Kind
	file     jobfile.Job
	started  bool
	address  netip.AddrPort
	gate     *gate
	files    []control.File // those that replicas get
	balancer *balancer.Balancer
	ready    map[*crew.Participant]*replica
	metrics  map[string]float64
}

type replica struct {
	*balancer.Backend
	since   time.Time
	retired bool
	health  balancer.Health
}

func (k Kind) Begin(e *scheduler.Execution) (scheduler.Work, error) {
	s := &serving{Execution: e, kind: k, ready: map[*crew.Participant]*replica{}}
	var saved struct {
		Port uint16 `json:"port"` // keeps the job at one URL across restarts
	}
	if err := e.Recall(&s.file, &saved); err != nil {
		return nil, err
	}
	listener, err := listen(s.file.Serve, saved.Port)
	if err != nil {
		return nil, err
	}
	s.address = listener.Addr().(*net.TCPAddr).AddrPort()
	saved.Port = s.address.Port()
	cookie := ""
	if s.file.Serve.Sticky {
		cookie = "hypha-replica-" + e.ID // a browser sends it to every port
	}
	s.balancer = balancer.New(cookie)
	s.gate = &gate{Serve: s.file.Serve, next: s.balancer}
	server := socket.ServeOn(listener, s.gate)
	e.Go(func(ctx context.Context) {
		<-ctx.Done()
		s.balancer.Close()
		server.Close()
	})
	var withheld []string
	for _, f := range e.Files {
		if s.holdsKey(f) {
			withheld = append(withheld, f.Path)
		} else {
			s.files = append(s.files, f)
		}
	}
	e.Do(func() {
		for _, path := range withheld {
			e.Note("%s is not sent to workers, because it holds serve.api_key", path)
		}
		e.Remember(saved)
		err = e.Store.Write(e.ID, e.Record)
	})
	return s, err
}

// holdsKey finds the job file and its copies, which a folder among its files may bring along.
func (s *serving) holdsKey(f control.File) bool {
	key := s.file.Serve.APIKey
	if key != "" && strings.HasSuffix(filepath.Join(s.file.Dir, s.file.File), "/"+f.Path) {
		return true
	}
	const mostSearched = 1 << 20 // a larger file is no config
	if len(key) < leastSought || f.Blob.Size > mostSearched {
		return false
	}
	text, _ := os.ReadFile(s.Shelf.Path(f.Blob.Digest)) // nor can a worker read it, then
	return bytes.Contains(text, []byte(key))
}

// Needs asks for the minimum only while there is no replica at all, since any
// one more helps a job that is already serving.
func (s *serving) Needs() []auction.Need {
	need := s.file.Need(sdk.RoleReplica, s.file.Workers.Min, s.file.Workers.Count)
	if s.started {
		need.Min = 1
	}
	return []auction.Need{need}
}

func (s *serving) Join(m *crew.Participant) {
	task := s.Task()
	task.Files, task.ReadyPath, s.started = s.files, s.file.Serve.ReadyPath, true
	task.Packs = false // a replica has no results
	s.Assign(m, task)
}

func (s *serving) Update(m *crew.Participant) {
	r := s.ready[m]
	if len(m.Status.Metrics) > 0 {
		s.metrics = m.Status.Metrics
	}
	switch {
	case m.Status.Phase == control.Exited:
		s.replace(m, cmp.Or(m.Status.Error, "it exited; a replica must keep serving on $PORT"))
	case m.Draining() && r == nil:
		s.Dismiss(m)
	case m.Draining() && !r.retired:
		r.retired = true
		s.Errand(m, func(ctx context.Context) error {
			r.Retire(ctx)
			return nil
		}, func(error) { s.Dismiss(m) })
	case m.Status.Phase == control.Ready && r == nil:
		s.admit(m)
	}
}

// admit sends requests to a replica, and watches it for as long as it stays.
func (s *serving) admit(m *crew.Participant) {
	remote := tunnel.NewDialer(s.Network, control.PeerID(m.Worker), m.Ref.Lease)
	dial := remote.Dial
	if m.Worker == s.Network.ID().String() {
		dial = func(ctx context.Context) (net.Conn, error) { return s.kind.DialLocal(ctx, m.Ref.Lease) }
	}
	r := &replica{Backend: s.balancer.Add(dial), since: s.Now()}
	s.ready[m] = r
	s.Working(m)
	s.Note("replica %s is ready", m.Worker)
	s.Go(func(ctx context.Context) {
		defer remote.Close()
		r.Watch(ctx, s.file.Serve.ReadyPath, cmp.Or(s.file.Serve.Stall.Duration, defaultStall), func(h balancer.Health, why string) {
			s.Do(func() { s.judge(m, r, h, why) })
		})
	})
}

// judge follows a change in a replica's health.
func (s *serving) judge(m *crew.Participant, r *replica, h balancer.Health, why string) {
	if m.Gone() {
		return
	}
	r.credit(m)
	before := r.health
	switch r.health = h; {
	case h == balancer.Dead:
		s.replace(m, why)
	case h == balancer.Ill:
		s.Note("replica %s gets no requests for now: %s", m.Worker, why)
	case h == balancer.Well && before == balancer.Ill:
		r.since = s.Now()
		s.Note("replica %s is ready again", m.Worker)
	}
}

// credit forgets the crashes before a replica that has been steady.
func (r *replica) credit(m *crew.Participant) {
	if r.ready() && time.Since(r.since) > steady {
		m.Crashes = 0
	}
}

func (r *replica) ready() bool { return r.health == balancer.Well || r.health == balancer.Busy }

func (s *serving) replace(m *crew.Participant, why string) {
	if r := s.ready[m]; r != nil {
		r.credit(m)
	}
	s.Crash(m, why, auction.Doubted)
}

func (s *serving) Leave(m *crew.Participant) {
	if r := s.ready[m]; r != nil {
		r.Remove()
		delete(s.ready, m)
	}
}

func (s *serving) Describe(v *scheduler.View, _ bool) any {
	v.Tasks, v.Samples = &scheduler.Tasks{Total: s.file.Workers.Count}, s.balancer.Served()
	if len(s.ready) == 0 && len(s.Participants()) > 0 && v.Reason == "" && time.Since(s.Participants()[0].Since) > slowStart {
		v.Reason = "no replica is ready yet\nEach must listen on 127.0.0.1:$PORT, and answer at serve.ready_path if that is set."
	}
	if s.metrics != nil {
		v.Metrics = s.metrics
	}
	requests := s.balancer.Requests()
	requests.Refused = s.gate.refused.Load()
	own := Service{URL: localURL(s.address), Requests: &requests}
	if s.file.Serve.Listen != "" {
		own.Listen = s.address.String()
	}
	served := map[string]int64{}
	for m, r := range s.ready {
		served[m.Worker] = r.Served()
		if r.ready() {
			v.Tasks.Done++
		}
		if r.health == balancer.Busy {
			own.Busy++
		}
	}
	v.KeepWorkers(func(w *scheduler.Worker) bool {
		w.Samples = served[w.PeerID]
		return false
	})
	if over, _ := s.Over(); over {
		v.Tasks.Done = 0
		requests.Active = 0
		return Service{Requests: &requests}
	}
	return own
}
