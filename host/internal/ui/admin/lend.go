package admin

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/hypha-host/hypha/host/internal/worker"
)

var errNoWorker = errors.New("this host is not a worker, so it lends nothing; name another host with --state")

// Pausing is what `hypha pause` and `unpause` ask.
type Pausing struct {
	Pause bool          `json:"pause"`
	Now   bool          `json:"now"`
	For   time.Duration `json:"for"`
}

// Paused is their answer.
type Paused struct {
	worker.Pause
	Tasks int `json:"tasks"` // that still run
}

func (a *API) pause(r *http.Request, p Pausing) (any, error) {
	w := a.Worker
	if w == nil {
		return nil, errNoWorker
	}
	pause := worker.Pause{Paused: p.Pause}
	if p.For > 0 {
		pause.Until = w.Now().Add(p.For)
	}
	if err := w.SetPause(r.Context(), pause, p.Now); err != nil {
		return nil, fmt.Errorf("that is done, but a restart would undo it: %w", err)
	}
	return Paused{w.Pause(), len(w.Leases())}, nil
}

func (a *API) usage(r *http.Request) (any, error) {
	if a.Worker == nil {
		return nil, errNoWorker
	}
	var since time.Time
	if span, _ := time.ParseDuration(r.URL.Query().Get("since")); span > 0 { // none is all
		since = a.Worker.Now().Add(-span)
	}
	return a.Worker.Usage(since), nil
}
