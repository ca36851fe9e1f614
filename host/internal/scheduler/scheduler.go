// Package scheduler runs jobs: it auctions them, holds the leases, and keeps
// what a restart needs. The decisions are made by packages auction, lease and
// round; this is the shell that connects them to the network and the disk.
package scheduler

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"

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
