package worker

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/statefile"
)

const pauseFile = "pause.json"

// A Pause is the owner's word that the machine is not for lease.
type Pause struct {
	Paused bool      `json:"paused"`
	Until  time.Time `json:"paused_until,omitzero"` // zero until further notice
}

func (w *Worker) recallPause() error {
	if err := statefile.Read(filepath.Join(w.StateDir, pauseFile), &w.pause); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Pause returns the pause that is in force.
func (w *Worker) Pause() Pause {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.pauseInForce()
}

func (w *Worker) pauseInForce() Pause {
	if !w.pause.Until.IsZero() && !w.Now().Before(w.pause.Until) {
		return Pause{}
	}
	return w.pause
}

// closed completes "the worker ...", or is empty if it is open for business. The caller holds w.mu.
func (w *Worker) closed() string {
	if w.draining {
		return "is shutting down"
	} else if w.pauseInForce().Paused {
		return "is paused by its owner"
	}
	return ""
}

// SetPause replaces the pause. Under one, tasks drain, or if now is set they are
// ended, and SetPause waits until they are gone.
func (w *Worker) SetPause(ctx context.Context, p Pause, now bool) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	// The owner gets the machine back even if the disk is full.
	w.pause = p
	err := statefile.Write(filepath.Join(w.StateDir, pauseFile), p)
	if !p.Paused {
		w.announceRoom()
		return err
	}
	notice := w.Notice
	if now {
		notice = 0
	}
	w.table.EvictAll("its owner has paused it", time.Now().Add(notice))
	w.announceEvictions()
	for now && len(w.slots) > 0 && w.pause.Paused && ctx.Err() == nil {
		w.vacated.Wait(ctx, &w.mu)
	}
	return err
}
