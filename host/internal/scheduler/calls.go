package scheduler

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/scheduler/crew"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// This file answers the calls of workers.

// Open opens a job's file or checkpoint, for a peer that knows the job's key.
func (s *Scheduler) Open(key, digest string) (*os.File, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, j := range s.jobs {
		if j.Key == key {
			return j.Shelf.Open(digest)
		}
	}
	return nil, fs.ErrNotExist
}

var errNotLeased = errors.New("that lease is not one of this scheduler's")

// withParticipant makes f an event of the job, if from holds the lease that ref names.
func (s *Scheduler) withParticipant(from peer.ID, ref control.Ref, f func(*Execution, *crew.Participant)) error {
	s.mu.Lock()
	j := s.jobs[ref.Job]
	s.mu.Unlock()
	if j == nil {
		return errNotLeased
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if e := j.execution; e != nil {
		if m := e.Participant(crew.Lease{Worker: from.String(), Ref: ref}); m != nil && !m.Gone() {
			e.step(func() { f(e, m) })
			return nil
		}
	}
	return errNotLeased
}

func (s *Scheduler) report(_ context.Context, from peer.ID, status control.Status) (control.None, error) {
	return control.None{}, s.withParticipant(from, status.Ref, func(e *Execution, m *crew.Participant) { e.Observe(m, status) })
}

func (s *Scheduler) logged(_ context.Context, from peer.ID, batch control.Logged) (control.None, error) {
	return control.None{}, s.withParticipant(from, batch.Ref, func(e *Execution, m *crew.Participant) {
		if m.Task != nil && batch.Task == m.Task.ID {
			e.log.redraw(m, e.nameOf(m.Worker), batch.Live)
		}
		// The offset is ahead only in a task that was taken back.
		if seen := max(m.Logged-batch.Offset, 0); m.Task != nil && batch.Task == m.Task.ID && seen < len(batch.Lines) {
			e.log.output(m, e.nameOf(m.Worker), batch.Lines[seen:])
			m.Logged = batch.Offset + len(batch.Lines)
		}
	})
}

func (s *Scheduler) peers(_ context.Context, from peer.ID, ref control.Ref) (peers []bridge.Peer, err error) {
	err = s.withParticipant(from, ref, func(e *Execution, _ *crew.Participant) {
		for _, m := range e.Participants() {
			peers = append(peers, bridge.Peer{ID: m.Worker, Role: string(m.Role), Self: m.Worker == from.String()})
		}
	})
	return peers, err
}
