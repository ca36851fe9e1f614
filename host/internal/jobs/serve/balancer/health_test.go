package balancer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/core/tunnel"
)

const forever = time.Hour

// A patient is a replica in simulated time.
type patient struct {
	probe   func(age time.Duration) (status int) // 0 is no answer
	dial    error
	work    time.Duration // how long a request takes
	streams bool          // with a byte each second
	clients int           // one sets out each second, from the start
}

func (p patient) serve(ctx context.Context, conn net.Conn, age time.Duration) {
	defer conn.Close()
	req, err := http.ReadRequest(bufio.NewReader(conn))
	switch {
	case err != nil:
	case req.URL.Path == "/ready" && p.probe(age) == 0:
		_, _ = io.Copy(io.Discard, conn)
	case req.URL.Path == "/ready":
		_, _ = fmt.Fprintf(conn, "HTTP/1.0 %d X\r\n\r\n", p.probe(age))
	case p.streams:
		_, _ = io.WriteString(conn, "HTTP/1.0 200 OK\r\n\r\n")
		for end := time.Now().Add(p.work); time.Now().Before(end) && wait.Sleep(ctx, time.Second); {
			_, _ = io.WriteString(conn, "x")
		}
	case wait.Sleep(ctx, p.work):
		_, _ = io.WriteString(conn, "HTTP/1.0 200 OK\r\n\r\n")
	}
}

// history tells how its health changes in five minutes.
func (p patient) history(t *testing.T) string {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	b, born := New(""), time.Now()
	defer b.Close()
	r := b.Add(func(context.Context) (net.Conn, error) {
		if p.dial != nil {
			return nil, p.dial
		}
		ours, theirs := net.Pipe()
		running.Go(func() { p.serve(ctx, theirs, time.Since(born)) })
		return ours, nil
	})
	for i := range p.clients {
		running.Go(func() {
			wait.Sleep(ctx, time.Duration(i)*time.Second+time.Millisecond)
			b.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", nil))
		})
	}
	var changes []string
	r.Watch(ctx, "/ready", 2*time.Minute, func(h Health, _ string) {
		changes = append(changes, fmt.Sprint([]string{"well", "busy", "ill", "dead"}[h], " ", time.Since(born)))
		b.change(func() {
			require.Equal(t, h == Well, b.choose(time.Now(), "", nil) == r, "it gets requests only while well")
		})
	})
	return strings.Join(changes, ", ")
}

func TestAReplicaThatHangsOrFailsIsReplacedAndABusyOneIsNot(t *testing.T) {
	answers := func(status int, until time.Duration) func(time.Duration) int {
		return func(age time.Duration) int {
			if age < until {
				return status
			}
			return http.StatusOK
		}
	}
	for name, c := range map[string]struct {
		patient
		want string
	}{
		"well":                      {patient{probe: answers(200, forever)}, ""},
		"fails":                     {patient{probe: answers(500, forever)}, "ill 2s, dead 8s"},
		"fails for a moment":        {patient{probe: answers(500, 5*time.Second)}, "ill 2s, well 6s"},
		"fails during a reply":      {patient{probe: answers(500, forever), clients: 1, work: forever}, "ill 2s, dead 32s"},
		"hangs":                     {patient{probe: answers(0, forever)}, "ill 7s, dead 17s"},
		"hangs with a request":      {patient{probe: answers(0, forever), clients: 1, work: forever}, "busy 7s, dead 2m7s"},
		"stops listening":           {patient{dial: tunnel.ErrRefused}, "ill 2s, dead 12s"},
		"unavailable while idle":    {patient{probe: answers(503, forever)}, "ill 2s, dead 12s"},
		"its worker is cut off":     {patient{dial: errors.New("no route")}, "ill 2s"},
		"one long request":          {patient{probe: answers(0, time.Minute), clients: 1, work: time.Minute}, "busy 7s, well 1m2s"},
		"unavailable while busy":    {patient{probe: answers(503, time.Minute), clients: 1, work: time.Minute}, "busy 2s, well 1m0s"},
		"unavailable but answering": {patient{probe: answers(503, forever), clients: 2, work: 1500 * time.Millisecond}, "busy 2s, ill 4s, dead 14s"},
		"one long stream":           {patient{probe: answers(0, forever), clients: 1, work: forever, streams: true}, "busy 12s"},
		"answers all but the probe": {patient{probe: answers(0, time.Minute), clients: 70, work: time.Second}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { require.Equal(t, c.want, c.history(t)) })
		})
	}
}
