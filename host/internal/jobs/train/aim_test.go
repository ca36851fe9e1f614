package train

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/socket"
	"github.com/hypha-host/hypha/host/internal/jobs/train/round"
)

func TestAimGetsOnePostForEachMetric(t *testing.T) {
	for suffix, path := range map[string]string{"": "/status", "/": "/status", "/status": "/status", "/run": "/run/status"} {
		posts := make(chan string, 8)
		receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			posts <- fmt.Sprintln(r.Method, r.URL.Path, r.Header.Get("Content-Type"), string(body))
		}))
		a := newAim(receiver.URL + suffix)
		end := forwarding(t, a, t.Errorf)
		a.post([]round.Measurement{
			{Worker: "w1", Round: 3, Metrics: map[string]float64{"loss": 0.5, "accuracy": 0.75}},
			{Round: 3, Metrics: map[string]float64{"loss": 0.25}},
		})
		for _, body := range []string{
			`{"metric_name":"accuracy","round":3,"value":0.75,"worker_id":"w1"}`,
			`{"metric_name":"loss","round":3,"value":0.5,"worker_id":"w1"}`,
			`{"metric_name":"loss","round":3,"value":0.25,"worker_id":"all"}`,
		} {
			if got, want := <-posts, fmt.Sprintln("POST", path, "application/json", body); got != want {
				t.Errorf("aim_url ending in %q: got %swant %s", suffix, got, want)
			}
		}
		end()
		receiver.Close()
	}
}

// simulatedAim forwards to receive in simulated time. end ends the job, and
// waits for the forwarder.
func simulatedAim(t *testing.T, note func(string, ...any), receive http.HandlerFunc) (a *aim, end func()) {
	receiver := socket.ServeInProcess(receive)
	t.Cleanup(func() { receiver.Close() })
	a = &aim{
		url:     "http://receiver/secret/status",
		client:  &http.Client{Timeout: aimTimeout, Transport: receiver.Transport()},
		backlog: make(chan round.Measurement, aimBacklog),
	}
	return a, forwarding(t, a, note)
}

func forwarding(t *testing.T, a *aim, note func(string, ...any)) (end func()) {
	job, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		a.forward(job, note)
	}()
	return func() {
		cancel()
		<-done
	}
}

func losses(n int) []round.Measurement {
	return slices.Repeat([]round.Measurement{{Round: 1, Metrics: map[string]float64{"loss": 1}}}, n)
}

func TestHangingAimReceiverNeverHoldsUpTheJob(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var text []byte
		a, end := simulatedAim(t, func(format string, args ...any) { text = fmt.Appendf(text, format, args...) }, func(_ http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
		})
		began := time.Now()
		a.post(losses(2 * aimBacklog))
		if waited := time.Since(began); waited != 0 {
			t.Errorf("posting waited for %v", waited)
		}
		time.Sleep(time.Minute)
		began = time.Now()
		end()
		if waited := time.Since(began); waited > aimFlush {
			t.Errorf("the job's end waited for %v", waited)
		}
		if strings.Count(string(text), "metrics.aim_url") != 1 || strings.Contains(string(text), "secret") {
			t.Errorf("want one warning, without the URL; the log is %s", text)
		}
	})
}

func TestAimGetsTheLastFiguresOfAJobThatHasEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		taken := make(chan struct{}, 10)
		a, end := simulatedAim(t, t.Errorf, func(http.ResponseWriter, *http.Request) {
			time.Sleep(100 * time.Millisecond)
			taken <- struct{}{}
		})
		a.post(losses(cap(taken)))
		end()
		if len(taken) != cap(taken) {
			t.Errorf("%d of %d arrived", len(taken), cap(taken))
		}
	})
}
