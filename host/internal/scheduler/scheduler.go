// Package scheduler runs jobs: it auctions them, holds the leases, and keeps
// what a restart needs. The decisions are made by packages auction, lease and
// round; this is the shell that connects them to the network and the disk.
package scheduler

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/catalog"
	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/host/internal/gossip"
	"github.com/hypha-host/hypha/host/internal/lease"
	"github.com/hypha-host/hypha/host/internal/network"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/rpc"
	"github.com/hypha-host/hypha/host/internal/transfer"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// Config is the parts of the host that a scheduler uses.
type Config struct {
	Dir string
	// Hold leaves interrupted jobs alone at the start, for a Submission to continue.
	Hold bool
	// Report, if not nil, adds files to the output folder of a job that has ended.
	Report func(dir string, job Detail) error
	// DialReplica reaches a replica on this host's own worker, if it has one.
	DialReplica func(context.Context, lease.ID) (net.Conn, error)

	Network  *network.Network
	Calls    *rpc.Endpoint
	Topic    *gossip.Topic
	Transfer *transfer.Service
	Catalog  catalog.Catalog
	Plugins  *plugin.Set
	Logger   *slog.Logger
}

// A Scheduler is a running host's scheduler role.
type Scheduler struct {
	Config
	store       *store
	incarnation uint64
	auctions    auctions
	ctx         context.Context
	cancel      context.CancelFunc
	running     sync.WaitGroup

	mu   sync.Mutex // taken before any job's
	jobs map[string]*job
}

// Start loads the jobs in c.Dir, and resumes those that were interrupted.
func Start(c Config) (*Scheduler, error) {
	if err := os.MkdirAll(c.Dir, 0o700); err != nil {
		return nil, err
	}
	store, incarnation, err := openStore(filepath.Join(c.Dir, "jobs.db"), c.Catalog.Now())
	if err != nil {
		return nil, err
	}
	records, err := store.records()
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	s := &Scheduler{Config: c, store: store, incarnation: incarnation, jobs: map[string]*job{}}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	for _, rec := range records {
		s.jobs[rec.ID] = s.newJob(rec)
	}
	control.Reply.Handle(c.Calls, s.reply)
	control.Decline.Handle(c.Calls, func(ctx context.Context, from peer.ID, r auction.Reply) (control.None, error) {
		r.Offers = nil
		return s.reply(ctx, from, r)
	})
	control.Report.Handle(c.Calls, s.report)
	control.Log.Handle(c.Calls, s.logged)
	control.Peers.Handle(c.Calls, s.peers)
	c.Network.OnRevoke(s.revoke)
	for _, j := range s.all() {
		j.mu.Lock()
		if !j.State.Ended() && c.Hold {
			j.State, j.Reason = Cancelled, "it was interrupted"
		} else if !j.State.Ended() {
			j.log.note("resuming after a restart of the scheduler")
			j.execute()
		}
		j.mu.Unlock()
	}
	return s, nil
}

// Close releases every lease. Jobs in progress resume at the next Start.
func (s *Scheduler) Close() error {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.running.Wait()
	return s.store.Close()
}

// all returns the jobs, oldest first.
func (s *Scheduler) all() []*job {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.jobs), func(a, b *job) int {
		return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.ID, b.ID))
	})
}

// ErrNoJob is wrapped by the error for an id that names no job.
var ErrNoJob = errors.New("`hypha job list` shows the jobs of this host")

// find takes an id, the start of only one, or the name of the latest such job.
func (s *Scheduler) find(id string) (*job, error) {
	var byPrefix []*job
	var byName *job
	for _, j := range s.all() {
		switch {
		case j.ID == id:
			return j, nil
		case j.Spec.Name == id:
			byName = j
		case id != "" && strings.HasPrefix(j.ID, id):
			byPrefix = append(byPrefix, j)
		}
	}
	switch {
	case byName != nil:
		return byName, nil
	case len(byPrefix) == 1:
		return byPrefix[0], nil
	case len(byPrefix) > 1:
		return nil, fmt.Errorf("%d jobs have an id that starts with %q; %w", len(byPrefix), id, ErrNoJob)
	}
	return nil, fmt.Errorf("there is no job %q; %w", id, ErrNoJob)
}

// Cancel stops a job, and returns once its leases are released.
func (s *Scheduler) Cancel(id string) (View, error) {
	j, err := s.find(id)
	if err != nil {
		return View{}, err
	}
	j.mu.Lock()
	e, state := j.execution, j.State
	if e != nil {
		e.end(Cancelled, "")
	}
	j.mu.Unlock()
	if e != nil {
		<-e.over
	} else if state != Cancelled {
		return View{}, fmt.Errorf("job %s has already %s", j.ID, state)
	}
	return j.view(), nil
}

// Resume continues a cancelled or failed job from what it had saved.
func (s *Scheduler) Resume(id string) (View, error) {
	j, err := s.find(id)
	if err == nil {
		err = s.launch(j, func() error {
			if j.State != Cancelled && j.State != Failed {
				return fmt.Errorf("job %s is in the state %q; only a cancelled or failed job can be resumed", j.ID, j.State)
			}
			j.log.note("resuming")
			return nil
		})
	}
	if err != nil {
		return View{}, err
	}
	return j.view(), nil
}

// launch stores j as placing and starts it, if allowed agrees.
func (s *Scheduler) launch(j *job, allowed func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	if s.ctx.Err() != nil {
		return rpc.ErrClosed
	}
	if err := allowed(); err != nil {
		return err
	}
	rec := j.record
	rec.Progress = Progress{State: Placing, Roster: j.Roster}
	if err := s.store.put(rec); err != nil {
		return err
	}
	j.Progress, s.jobs[j.ID] = rec.Progress, j
	j.execute()
	return nil
}

// Open opens a job's file or checkpoint, for a peer that knows the job's key.
func (s *Scheduler) Open(key, digest string) (*os.File, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, j := range s.jobs {
		if j.Key == key {
			return j.shelf.Open(digest)
		}
	}
	return nil, fs.ErrNotExist
}

var errNotMember = errors.New("that lease is not one of this scheduler's")

// withMember calls f under the job's lock, if from holds the lease that ref names.
func (s *Scheduler) withMember(from peer.ID, ref control.Ref, f func(*execution, *member)) error {
	s.mu.Lock()
	j := s.jobs[ref.Job]
	s.mu.Unlock()
	if j == nil || ref.Incarnation != s.incarnation {
		return errNotMember
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if e := j.execution; e != nil {
		if m := e.leases[heldLease{from, ref.Lease}]; m != nil {
			f(e, m)
			return nil
		}
	}
	return errNotMember
}

func (s *Scheduler) report(_ context.Context, from peer.ID, status control.Status) (control.None, error) {
	return control.None{}, s.withMember(from, status.Ref, func(e *execution, m *member) { e.observe(m, status) })
}

func (s *Scheduler) logged(_ context.Context, from peer.ID, batch control.Logged) (control.None, error) {
	return control.None{}, s.withMember(from, batch.Ref, func(e *execution, m *member) {
		if seen := m.logged - batch.Offset; m.task != nil && batch.Task == m.task.ID && seen >= 0 && seen < len(batch.Lines) {
			e.log.output(m, batch.Lines[seen:])
			m.logged += len(batch.Lines) - seen
		}
	})
}

func (s *Scheduler) peers(_ context.Context, from peer.ID, ref control.Ref) (peers []bridge.Peer, err error) {
	err = s.withMember(from, ref, func(e *execution, _ *member) {
		for _, m := range e.members {
			peers = append(peers, bridge.Peer{ID: m.peer, Role: string(m.Role), Self: m.worker == from})
		}
	})
	return peers, err
}

func (s *Scheduler) revoke(p peer.ID) {
	for _, j := range s.all() {
		j.mu.Lock()
		if e := j.execution; e != nil {
			for _, m := range slices.Clone(e.members) {
				if m.worker == p {
					e.lose(m, "it was revoked")
				}
			}
		}
		j.mu.Unlock()
	}
}

func wake(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// sleep reports whether ctx outlasted d.
func sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}
