package balancer

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

func front(t *testing.T) (*Balancer, string) {
	b := New()
	server := httptest.NewServer(b)
	t.Cleanup(server.Close)
	t.Cleanup(b.Close)
	return b, server.URL
}

func add(t *testing.T, b *Balancer, handler http.HandlerFunc) *Backend {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return b.Add(func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", server.Listener.Addr().String())
	})
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	_, _ = w.Write(body)
}

func call(t *testing.T, method, url, body string) (int, string) {
	req, err := http.NewRequest(method, url, strings.NewReader(body))
	require.NoError(t, err)
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	return resp.StatusCode, string(text)
}

func TestARequestThatReachedAReplicaIsRetriedOnlyIfIdempotent(t *testing.T) {
	for method, want := range map[string]int{http.MethodPut: http.StatusOK, http.MethodPost: http.StatusBadGateway} {
		b, url := front(t)
		var calls atomic.Int32
		for range 2 {
			add(t, b, func(w http.ResponseWriter, r *http.Request) {
				if calls.Add(1) == 1 {
					panic(http.ErrAbortHandler)
				}
				echo(w, r)
			})
		}
		status, body := call(t, method, url, "payload")
		require.Equal(t, want, status)
		require.Equal(t, want == http.StatusOK, body == "payload" && calls.Load() == 2)
	}
}

func TestARequestThatReachedNoReplicaIsAlwaysRetried(t *testing.T) {
	for _, size := range []int{10, maxReplay + 1} {
		b, url := front(t)
		b.Add(func(context.Context) (net.Conn, error) { return nil, errors.New("gone") })
		add(t, b, echo)
		status, body := call(t, http.MethodPost, url, strings.Repeat("x", size))
		require.Equal(t, []int{http.StatusOK, size}, []int{status, len(body)})
	}
}

func TestAReplyStreamsWhileOthersGoToTheIdleReplica(t *testing.T) {
	b, url := front(t)
	finish := make(chan struct{})
	busy := add(t, b, func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "first\n")
		_ = http.NewResponseController(w).Flush()
		<-finish
		_, _ = io.WriteString(w, "last\n")
	})
	resp, err := http.Get(url)
	require.NoError(t, err)
	defer resp.Body.Close()
	lines := bufio.NewScanner(resp.Body)
	require.True(t, lines.Scan())

	idle := add(t, b, echo)
	for range 5 {
		call(t, http.MethodPost, url, "x")
	}
	require.Equal(t, []int64{1, 5}, []int64{busy.Served(), idle.Served()})

	close(finish)
	busy.Retire(t.Context())
	busy.Remove()
	require.True(t, lines.Scan(), "a replica that retires finishes its replies")
	require.Equal(t, "last", lines.Text())
}
