package train

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
)

const (
	aimBacklog = 1 << 14 // measurements; later ones are dropped while it is full
	aimTimeout = 5 * time.Second
	aimFlush   = 3 * time.Second
	// aimAll is the worker_id of the run's own metrics.
	aimAll = "all"
)

// An aim forwards a job's metrics to metrics.aim_url. A nil one does nothing.
type aim struct {
	url     string
	client  *http.Client
	backlog chan round.Measurement
}

func newAim(url string) *aim {
	if url == "" {
		return nil
	}
	return &aim{
		url:     strings.TrimSuffix(strings.TrimSuffix(url, "/"), "/status") + "/status",
		client:  &http.Client{Timeout: aimTimeout, Transport: &http.Transport{Proxy: http.ProxyFromEnvironment}},
		backlog: make(chan round.Measurement, aimBacklog),
	}
}

// post never waits, so a slow or dead receiver cannot slow training.
func (a *aim) post(measurements []round.Measurement) {
	for i := 0; a != nil && i < len(measurements); i++ {
		select {
		case a.backlog <- measurements[i]:
		default:
		}
	}
}

// forward goes on for a moment after the job, to deliver its last figures.
func (a *aim) forward(job context.Context, note func(string, ...any)) {
	defer a.client.CloseIdleConnections()
	ctx, cancel := context.WithCancel(context.WithoutCancel(job))
	defer cancel()
	defer context.AfterFunc(job, func() {
		wait.Sleep(ctx, aimFlush)
		cancel()
	})()
	warned := false
	for ctx.Err() == nil && (job.Err() == nil || len(a.backlog) > 0) {
		select {
		case m := <-a.backlog:
			if err := a.send(ctx, m); err != nil && !warned {
				warned = true
				note("metrics.aim_url is not taking metrics, and those that it misses are dropped: %v", err)
			}
		case <-job.Done():
		}
	}
}

func (a *aim) send(ctx context.Context, m round.Measurement) error {
	for _, name := range slices.Sorted(maps.Keys(m.Metrics)) {
		body, err := json.Marshal(map[string]any{
			"worker_id": cmp.Or(m.Worker, aimAll), "round": m.Round, "metric_name": name, "value": m.Metrics[name],
		})
		if err != nil {
			return err
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, a.url, bytes.NewReader(body))
		if err != nil {
			return err
		}
		req.Header.Set("Content-Type", "application/json")
		resp, err := a.client.Do(req)
		if err != nil {
			return errors.Unwrap(err) // without the URL, which may hold a secret
		}
		_, _ = io.CopyN(io.Discard, resp.Body, 4096) // so that the connection can be used again
		resp.Body.Close()
		if resp.StatusCode/100 != 2 {
			return errors.New("it answered " + http.StatusText(resp.StatusCode))
		}
	}
	return nil
}
