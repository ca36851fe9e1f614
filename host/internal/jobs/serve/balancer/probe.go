package balancer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/tunnel"
)

const (
	probeEvery    = 2 * time.Second
	probePatience = 5 * time.Second // as long as a worker gives it to become ready
)

// Watch asks for path, or without one only connects, until the replica is Dead
// or removed. It tells changed of each change in its health.
func (r *Backend) Watch(ctx context.Context, path string, stall time.Duration, changed func(h Health, why string)) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.ctx, cancel)()
	c, last, next := chart{stall: stall}, Well, time.Now().Add(probeEvery)
	for last != Dead {
		answers, traffic := r.answers.Load(), r.traffic.Load()
		wait.Sleep(ctx, time.Until(next))
		next = time.Now().Add(probeEvery)
		f := r.probe(ctx, path)
		if ctx.Err() != nil {
			return
		}
		f.answered, f.moved = r.answers.Load() > answers, r.traffic.Load() > traffic
		var health Health
		var why string
		r.balancer.change(func() {
			f.requests = r.busy
			health, why = c.add(time.Now(), f)
			r.health = health
		})
		if health != last {
			last = health
			changed(health, why)
		}
	}
}

// probe makes a new connection each time, which shows that the worker is there.
func (r *Backend) probe(ctx context.Context, path string) finding {
	conn, err := r.dial(ctx)
	if errors.Is(err, tunnel.ErrRefused) {
		return finding{outcome: silent, detail: "it takes no connections on $PORT"}
	} else if err != nil {
		return finding{outcome: away, detail: "its worker cannot be reached"}
	}
	defer conn.Close()
	if path == "" {
		return finding{outcome: passed}
	}
	ctx, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	status, err := ask(ctx, conn, path)
	detail := fmt.Sprintf("%s answers with the status %d", path, status)
	switch {
	case err != nil:
		return finding{outcome: silent, detail: path + " gives no answer"}
	case status/100 == 2:
		return finding{outcome: passed}
	case status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable:
		return finding{outcome: silent, detail: detail, unready: status == http.StatusServiceUnavailable}
	}
	return finding{outcome: failed, detail: detail}
}

func ask(ctx context.Context, conn net.Conn, path string) (status int, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://127.0.0.1"+path, nil)
	if err != nil {
		return 0, err
	}
	over := &http.Transport{DisableKeepAlives: true, DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}
	resp, err := over.RoundTrip(req)
	if err != nil {
		return 0, err
	}
	_ = resp.Body.Close()
	return resp.StatusCode, nil
}
