package scheduler

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/control"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// This file answers the calls of workers.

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
