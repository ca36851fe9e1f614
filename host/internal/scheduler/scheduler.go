// Package scheduler runs jobs: it auctions them, holds the leases, and keeps
// what a restart needs. Package crew makes the decisions, and each job's Kind
// says what its workers do; this is the shell that connects them to the network
// and the disk.
package scheduler

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/gossip"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/core/rpc"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/data/catalog"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/scheduler/store"
)

// Config is the parts of the host that a scheduler uses.
type Config struct {
	Dir   string
	Kinds []Kind
	// Hold leaves interrupted jobs alone at the start, for a Submission to continue.
	Hold bool
	// Report, if not nil, adds files to the output folder of a job that has ended.
	Report func(dir string, job Shared[View]) error

	Network  *network.Network
	Calls    *rpc.Endpoint
	Topic    *gossip.Topic
	Transfer *transfer.Service
	Catalog  catalog.Catalog
	Plugins  *plugin.Set
	Logger   *slog.Logger
}

// services is what all of a scheduler's jobs share.
type services struct {
	Config
	Store       store.Store
	incarnation uint64
	auctions    auctions
	turns       turns
	listings    listings
	alive       context.Context
	executions  sync.WaitGroup
}

// A Scheduler is a running host's scheduler role.
type Scheduler struct {
	*services
	stop context.CancelFunc

	// revising is held while a job is between its old file and its new one, and
	// for reading by whatever would act on it meanwhile.
	revising sync.RWMutex

	mu   sync.Mutex // taken before any job's
	jobs map[string]*job
}

// Start loads the jobs in c.Dir, and resumes those that were interrupted.
func Start(c Config) (*Scheduler, error) {
	if err := os.MkdirAll(c.Dir, 0o700); err != nil {
		return nil, err
	}
	db, incarnation, err := store.Open(filepath.Join(c.Dir, "jobs.db"), c.Catalog.Now())
	if err != nil {
		return nil, err
	}
	records, err := store.All[Shared[storedJob]](db, "", jobsTable)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	s := &Scheduler{services: &services{Config: c, Store: db, incarnation: incarnation}, jobs: map[string]*job{}}
	s.alive, s.stop = context.WithCancel(context.Background())
	s.auctions.recent, s.auctions.heard, s.turns.wake = map[string]*sale{}, map[peer.ID]time.Time{}, wait.NewBell()
	s.auctions.failures, s.listings.recent = map[string]int{}, map[[2]string]*lookup{}
	s.executions.Go(s.takeTurns)
	for id, rec := range records {
		s.jobs[id] = s.newJob(rec)
	}
	control.Reply.Handle(c.Calls, s.reply)
	control.Decline.Handle(c.Calls, func(ctx context.Context, from peer.ID, r auction.Reply) (control.None, error) {
		r.Offers = nil
		return s.reply(ctx, from, r)
	})
	control.Freed.Handle(c.Calls, s.freed)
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
			if err := j.lockOutput(); err != nil {
				j.State, j.Reason = Failed, err.Error()
			} else {
				j.execute()
			}
		}
		j.mu.Unlock()
	}
	return s, nil
}

// Close stops every job. Those in progress resume at the next Start, with their
// tasks if that is within their patience.
func (s *Scheduler) Close() error {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.executions.Wait()
	return s.Store.Close()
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
			e.step(func() {
				if j.Submitter.ID == p.String() {
					e.End("its submitter was revoked")
				}
				for _, m := range e.Participants() {
					if m.Worker == p.String() {
						e.Lose(m, "it was revoked")
					}
				}
			})
		}
		j.mu.Unlock()
	}
}
