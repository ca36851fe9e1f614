// Package worker sells a machine: it answers work requests, keeps leases, and
// runs one task at a time on each. The decisions are made by packages auction
// and lease; this is the shell that connects them to the network and to
// processes.
package worker

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/dht"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/blobs"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/core/rpc"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/plugin/launcher"
	"github.com/hypha-host/hypha/host/internal/worker/usage"
	"github.com/hypha-host/hypha/sdk"
	api "github.com/hypha-host/hypha/sdk/bridge"
)

// Config is what a worker sells, and the parts of the host that it uses.
type Config struct {
	Dir      string // for work folders; emptied at the start
	StateDir string // for its pause and its usage
	CPU      float64
	Memory   int64
	Price    float64
	Grants   Grants
	// MaxPatience caps how long a task outlives a silent scheduler.
	MaxPatience time.Duration
	// Notice is how long the task of an evicted lease may drain.
	Notice    time.Duration
	OwnersCPU func() float64 // the function of that name, or a stand-in
	// This worker takes one Share of the machine's devices, if it has several Shares.
	Share, Shares int
	InProcess     bool // tasks are goroutines, and their bridges need no socket

	// SlicesOf returns the slices that an order assigns. Only a job's kind can read one.
	SlicesOf func(order json.RawMessage) []api.Blob

	Network  *network.Network
	Calls    *rpc.Endpoint
	Transfer *transfer.Service
	Blobs    *blobs.Store
	DHT      *dht.DHT
	Plugins  *plugin.Set
	Launcher *launcher.Launcher
	Now      func() time.Time // the wall clock; leases use the monotonic one
	Logger   *slog.Logger
}

// A Worker is a running host's worker role.
type Worker struct {
	Config
	ctx      context.Context
	cancel   context.CancelFunc
	running  sync.WaitGroup
	requests chan auction.Request
	rearm    wait.Bell // the next expiry may have changed
	usage    *usage.Record
	used     wait.Bell // a lease has begun or ended
	rankErr  string    // the arbiter's last, since a waiting job would have it logged every few seconds

	mu       sync.Mutex
	table    *lease.Table
	slots    map[lease.ID]*slot
	askers   map[string]time.Time // when each scheduler last asked while a lease was running
	draining bool
	pause    Pause
	load     load
	vacated  wait.Cond // a slot has gone
}

// A slot is an accepted lease, until its last task has been cleaned up.
type slot struct {
	lease   lease.Lease
	task    *task     // the newest; it starts once those before it have stopped
	started time.Time // on the wall clock
	evicted string    // why, once its scheduler has been told
	ended   bool
	gone    chan struct{}
	// displaced are closed once the slots whose place it took are gone.
	displaced []chan struct{}
}

func (s *slot) ref() control.Ref {
	return control.Ref{Job: s.lease.Job, Lease: s.lease.ID, Incarnation: s.lease.Holder.Incarnation}
}

func (s *slot) scheduler() peer.ID { return control.PeerID(s.lease.Holder.Peer) }

// Start opens the worker for business.
func Start(c Config) (*Worker, error) {
	if err := errors.Join(removeTree(c.Dir), os.MkdirAll(c.Dir, 0o700)); err != nil {
		return nil, err
	}
	w := &Worker{
		Config: c, table: lease.NewTable(c.CPU, c.Memory), slots: map[lease.ID]*slot{}, askers: map[string]time.Time{},
		requests: make(chan auction.Request, maxGathered), rearm: wait.NewBell(), used: wait.NewBell(),
	}
	var err error
	if w.usage, err = usage.Open(filepath.Join(c.StateDir, usageFile)); err != nil {
		return nil, err
	} else if err := w.recallPause(); err != nil {
		return nil, err
	}
	w.table.Notice = c.Notice
	w.ctx, w.cancel = context.WithCancel(context.Background())
	w.table.SetDevices(w.devices(c.Plugins.Executors()))
	control.Renew.Handle(c.Calls, w.renew)
	control.Release.Handle(c.Calls, w.release)
	control.Order.Handle(c.Calls, w.order)
	control.Deliver.Handle(c.Calls, w.deliver)
	w.serveTunnels()
	c.Network.OnRevoke(func(p peer.ID) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.stop(w.table.Revoke(p.String()), "its scheduler was revoked")
	})
	w.running.Go(w.bid)
	w.running.Go(w.expire)
	w.running.Go(w.review)
	w.running.Go(w.keepUsage)
	return w, nil
}

func (w *Worker) renew(_ context.Context, from peer.ID, r control.Renewal) (control.Status, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ctx.Err() != nil {
		return control.Status{Ref: r.Ref, Gone: true}, nil
	}
	l, err := w.table.Renew(r.Lease, holder(from, r.Ref), r.Role, time.Now())
	if err != nil {
		return control.Status{Ref: r.Ref, Unknown: true}, nil
	}
	w.table.Extend(l.ID, w.patience(r), r.Current)
	w.stop(w.table.Displace(), "another task needs its place")
	w.announceEvictions()
	s := w.slots[l.ID]
	if s == nil {
		s = &slot{lease: l, started: w.Now(), gone: make(chan struct{})}
		for _, other := range w.slots {
			if w.table.Displaced(other.lease.ID) {
				s.displaced = append(s.displaced, other.gone)
			}
		}
		w.slots[l.ID] = s
		w.used.Ring()
		w.Logger.Info("leased", "job", l.Name, "scheduler", from, "role", r.Role, "lease", l.ID, "price", l.Terms[0].Price)
	}
	if r.Task != nil && (s.task == nil || r.Task.ID > s.task.spec.ID) {
		s.task = w.startTask(s, *r.Task)
	}
	if r.Order != nil && r.Task != nil && s.task.spec.ID == r.Task.ID {
		s.task.setOrder(*r.Order)
	}
	return w.status(s), nil
}

// patience is none while the worker drains: nobody would wait for it.
func (w *Worker) patience(r control.Renewal) time.Duration {
	if w.draining {
		return 0
	}
	return min(r.Patience, w.MaxPatience)
}

func holder(from peer.ID, ref control.Ref) lease.Holder {
	return lease.Holder{Peer: from.String(), Incarnation: ref.Incarnation}
}

func (w *Worker) status(s *slot) control.Status {
	var status control.Status
	if s.task != nil {
		status = s.task.snapshot()
	}
	status.Ref, status.Draining, status.Gone, status.Evicted = s.ref(), w.draining || s.evicted != "", s.ended, s.evicted
	return status
}

func (w *Worker) release(_ context.Context, from peer.ID, ref control.Ref) (control.None, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stop(w.table.Release(ref.Lease, holder(from, ref)), "released")
	return control.None{}, nil
}

func (w *Worker) order(_ context.Context, from peer.ID, o control.Ordered) (control.None, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if s := w.slots[o.Lease]; s != nil && s.lease.Holder == holder(from, o.Ref) && s.task != nil && s.task.spec.ID == o.Task {
		s.task.setOrder(o.Numbered)
	}
	return control.None{}, nil
}

// stop ends the tasks of leases that are over, and frees each when its
// processes are gone. The caller holds w.mu.
func (w *Worker) stop(ids []lease.ID, why string) {
	for _, id := range ids {
		s := w.slots[id]
		s.ended = true
		why := cmp.Or(s.evicted, why)
		w.Logger.Info("lease ended", "job", s.lease.Name, "lease", id, "why", why)
		if s.evicted != "" {
			control.Report.Notify(w.Calls, s.scheduler(), w.status(s))
		}
		task := s.task
		w.running.Go(func() {
			if task != nil {
				task.cancel()
				<-task.gone
			}
			w.mu.Lock()
			defer w.mu.Unlock()
			w.table.Freed(id)
			delete(w.slots, id)
			close(s.gone)
			w.note(s, why)
			w.used.Ring()
			w.vacated.Broadcast()
			w.announceRoom()
		})
	}
}

// expire is the one owner of expiry.
func (w *Worker) expire() {
	for {
		w.mu.Lock()
		w.stop(w.table.Expire(time.Now()), "not renewed")
		var due <-chan time.Time
		if next, ok := w.table.NextExpiry(); ok {
			due = time.After(time.Until(next))
		}
		w.mu.Unlock()
		select {
		case <-due:
		case <-w.rearm:
		case <-w.ctx.Done():
			return
		}
	}
}

// tasksOf returns the tasks of the job that has that key.
func (w *Worker) tasksOf(key string) (tasks []*task) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, s := range w.slots {
		if s.task != nil && key != "" && s.task.spec.Key == key {
			tasks = append(tasks, s.task)
		}
	}
	return tasks
}

// Leases returns what the worker has promised.
func (w *Worker) Leases() []lease.Lease {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.table.Leases()
}

// Capacity returns what the worker has, and what of that is free.
func (w *Worker) Capacity() (total, free sdk.Resources) {
	executors := w.Plugins.Executors()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.table.SetDevices(w.devices(executors))
	return w.table.Total(), w.table.Free()
}

// Drain stops offering, tells the schedulers, and waits until they have taken
// the work in hand and released every lease, or until ctx ends.
func (w *Worker) Drain(ctx context.Context) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.draining = true
	for _, s := range w.slots {
		control.Report.Notify(w.Calls, s.scheduler(), w.status(s))
	}
	w.stop(w.table.EndPatience(), "the host is stopping")
	for len(w.slots) > 0 && ctx.Err() == nil {
		w.vacated.Wait(ctx, &w.mu)
	}
}

// Close stops every task, and tells its scheduler so as to save it the wait.
func (w *Worker) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	w.mu.Lock()
	for _, s := range w.slots {
		if !s.ended {
			w.stop(w.table.Release(s.lease.ID, s.lease.Holder), "the host is stopping")
			status := w.status(s)
			w.running.Go(func() { _, _ = control.Report.Call(ctx, w.Calls, s.scheduler(), status) })
		}
	}
	w.cancel()
	w.mu.Unlock()
	w.running.Wait()
	w.saveUsage()
	return removeTree(w.Dir)
}

// removeTree also removes folders that a task has made read-only.
func removeTree(dir string) error {
	if os.RemoveAll(dir) == nil {
		return nil
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	_ = fs.WalkDir(root.FS(), ".", func(path string, d fs.DirEntry, _ error) error {
		if d != nil && d.IsDir() {
			_ = root.Chmod(path, 0o700) // RemoveAll reports what remains
		}
		return nil
	})
	return os.RemoveAll(dir)
}
