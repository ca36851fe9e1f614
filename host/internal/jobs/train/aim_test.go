package scheduler

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hypha-host/hypha/host/internal/round"
	"github.com/hypha-host/hypha/host/internal/socket"
)

func scratchLog(t *testing.T) *jobLog {
	log := &jobLog{path: filepath.Join(t.TempDir(), "log"), now: time.Now, logger: slog.New(slog.DiscardHandler)}
	t.Cleanup(log.close)
	return log
}

func TestAimGetsOnePostForEachMetric(t *testing.T) {
	for suffix, path := range map[string]string{"": "/status", "/": "/status", "/status": "/status", "/run": "/run/status"} {
		posts := make(chan string, 8)
		receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			posts <- fmt.Sprintln(r.Method, r.URL.Path, r.Header.Get("Content-Type"), string(body))
		}))
		e := &execution{job: &job{log: scratchLog(t)}}
		e.ctx, e.cancel = context.WithCancel(t.Context())
		e.Spec.Metrics.AimURL = receiver.URL + suffix
		startAim(e).post([]round.Measurement{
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
		e.cancel()
		e.running.Wait()
		receiver.Close()
	}
}

// simulatedAim forwards to receive in simulated time. end ends the job, and
// waits for the forwarder.
func simulatedAim(t *testing.T, log *jobLog, receive http.HandlerFunc) (a *aim, end func()) {
	receiver := socket.ServeInProcess(receive)
	t.Cleanup(func() { receiver.Close() })
	a = &aim{
		url:     "http://receiver/secret/status",
		client:  &http.Client{Timeout: aimTimeout, Transport: receiver.Transport()},
		backlog: make(chan round.Measurement, aimBacklog),
	}
	job, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		a.forward(job, log)
	}()
	return a, func() {
		cancel()
		<-done
	}
}

func losses(n int) []round.Measurement {
	return slices.Repeat([]round.Measurement{{Round: 1, Metrics: map[string]float64{"loss": 1}}}, n)
}

func TestHangingAimReceiverNeverHoldsUpTheJob(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log := scratchLog(t)
		a, end := simulatedAim(t, log, func(_ http.ResponseWriter, r *http.Request) {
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
		text, _ := os.ReadFile(log.path)
		if strings.Count(string(text), "metrics.aim_url") != 1 || strings.Contains(string(text), "secret") {
			t.Errorf("want one warning, without the URL; the log is %s", text)
		}
	})
}

func TestAimGetsTheLastFiguresOfAJobThatHasEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		taken := make(chan struct{}, 10)
		a, end := simulatedAim(t, scratchLog(t), func(http.ResponseWriter, *http.Request) {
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
