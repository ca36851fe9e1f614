package balancer

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

func front(t *testing.T) (*Balancer, string) { return frontWith(t, "") }

func frontWith(t *testing.T, cookie string) (*Balancer, string) {
	b := New(cookie)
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

func TestARequestThatBreaksItsHandlerFailsAlone(t *testing.T) {
	b, url := front(t)
	var calls atomic.Int32
	for range 3 {
		add(t, b, func(http.ResponseWriter, *http.Request) {
			calls.Add(1)
			panic(http.ErrAbortHandler)
		})
	}
	status, _ := call(t, http.MethodGet, url, "")
	require.Equal(t, []int{http.StatusBadGateway, 2}, []int{status, int(calls.Load())})
	b.change(func() {
		for _, r := range b.backends {
			require.Zero(t, r.failedAt, "no replica is passed over for it")
		}
	})
}

// A staleConn is one that its replica closes as the second request sets out.
type staleConn struct {
	net.Conn
	requests int
}

func (c *staleConn) Mark() func() bool { return func() bool { return true } }

func (c *staleConn) Write(p []byte) (int, error) {
	if c.requests++; c.requests > 1 {
		return len(p), c.Close()
	}
	return c.Conn.Write(p)
}

func TestAPostThatCrossesTheClosingOfAnIdleConnectionIsAnswered(t *testing.T) {
	b, url := front(t)
	r := add(t, b, echo)
	dial := r.connect
	r.connect = func(ctx context.Context) (net.Conn, error) {
		conn, err := dial(ctx)
		return &staleConn{Conn: conn}, err
	}
	for range 5 {
		status, body := call(t, http.MethodPost, url, "payload")
		require.Equal(t, []any{http.StatusOK, "payload"}, []any{status, body})
	}
}

func TestACookieKeepsAClientOnItsReplicaForAsLongAsThatStays(t *testing.T) {
	b, url := frontWith(t, "replica")
	replicas := map[string]*Backend{}
	for _, name := range []string{"a", "b"} {
		replicas[name] = add(t, b, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Set-Cookie", "session="+name)
			w.Header().Set("Name", name)
		})
	}
	visits := func(client *http.Client) (names string) {
		for range 4 {
			resp, err := client.Get(url)
			require.NoError(t, err)
			require.NoError(t, resp.Body.Close())
			require.Equal(t, "session", resp.Cookies()[0].Name)
			names += resp.Header.Get("Name")
		}
		return names
	}
	browser := func() *http.Client {
		jar, err := cookiejar.New(nil)
		require.NoError(t, err)
		return &http.Client{Jar: jar}
	}
	first := browser()
	require.Equal(t, []string{"aaaa", "bbbb"}, []string{visits(first), visits(browser())})
	replicas["a"].Remove()
	require.Equal(t, "bbbb", visits(first))
}
