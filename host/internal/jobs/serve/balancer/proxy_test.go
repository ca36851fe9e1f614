package balancer

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
)

// open sends the start of a request, and returns the reply as soon as it begins.
func open(t *testing.T, url, start string) (net.Conn, *http.Response) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	_, err = io.WriteString(conn, start)
	require.NoError(t, err)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	return conn, resp
}

const chunkedPost = "POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n"

func TestEveryByteOfAnUploadArrivesHoweverEarlyTheReply(t *testing.T) {
	const size = 4 << 20
	for _, chunked := range []bool{true, false} {
		for _, replyLength := range []string{"2", "100"} { // the reply is complete, or has only begun
			b, url := front(t)
			got := make(chan string, 1)
			add(t, b, func(w http.ResponseWriter, r *http.Request) {
				_ = http.NewResponseController(w).EnableFullDuplex()
				w.Header().Set("Content-Length", replyLength)
				_, _ = io.WriteString(w, "ok")
				_ = http.NewResponseController(w).Flush()
				n, err := io.Copy(io.Discard, r.Body)
				got <- fmt.Sprint(n, err)
			})
			start := chunkedPost
			if !chunked {
				start = fmt.Sprintf("POST / HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n", size)
			}
			conn, resp := open(t, url, start)
			_, err := io.ReadFull(resp.Body, make([]byte, 2))
			require.NoError(t, err)
			if chunked {
				_, err = httputil.NewChunkedWriter(conn).Write(make([]byte, size))
				require.NoError(t, err)
				_, err = io.WriteString(conn, "0\r\n\r\n")
			} else {
				_, err = conn.Write(make([]byte, size))
			}
			require.NoError(t, err)
			require.Equal(t, fmt.Sprint(size, nil), <-got)
			_ = resp.Body.Close() // the longer one is cut short
		}
	}
}

func TestACutUploadDoesNotPassForAWholeOne(t *testing.T) {
	b, url := front(t)
	got := make(chan error, 1)
	add(t, b, func(_ http.ResponseWriter, r *http.Request) {
		_, err := io.Copy(io.Discard, r.Body)
		got <- err
	})
	_, resp := open(t, url, chunkedPost+"2\r\nhi\r\nnot a size\r\n")
	defer resp.Body.Close()
	require.Error(t, <-got)
	require.True(t, resp.Close, "what is left of the body is not taken for another request")
}

func TestARefusalReachesAClientThatIsStillUploading(t *testing.T) {
	b, url := front(t)
	r := add(t, b, func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, "too large", http.StatusRequestEntityTooLarge)
	})
	_, resp := open(t, url, "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 1000000000\r\n\r\n")
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	require.Equal(t, []any{http.StatusRequestEntityTooLarge, "too large\n"}, []any{resp.StatusCode, string(text)})
	r.Retire(t.Context()) // returns, though the client has not hung up
}

func TestAReplicaLearnsOfItsClientAndNothingIsAddedToItsReply(t *testing.T) {
	b, url := front(t)
	add(t, b, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header()["Content-Type"] = nil
		h := r.Header.Get
		_, _ = fmt.Fprint(w, []string{r.Host, r.RequestURI, h("X-Forwarded-For"), h("X-Forwarded-Proto"), h("X-Forwarded-Host"), r.Trailer.Get("Sum")})
	})
	for request, want := range map[string]string{
		"GET /a%2Fb//c?x=1;y HTTP/1.1\r\nHost: h\r\n\r\n": "[h /a%2Fb//c?x=1;y 127.0.0.1 http h ]",
		"GET /a%2Fb|c HTTP/1.1\r\nHost: h\r\n\r\n":        "[h /a%2Fb|c 127.0.0.1 http h ]",
		"GET //a%2Fb HTTP/1.1\r\nHost: h\r\n\r\n":         "[h //a%2Fb 127.0.0.1 http h ]",
		"GET / HTTP/1.1\r\nHost: h\r\nX-Forwarded-For: 192.0.2.1\r\nX-Forwarded-Proto: https\r\nX-Forwarded-Host: outer\r\n\r\n": "[h / 192.0.2.1, 127.0.0.1 https outer ]",
		"POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\nTrailer: Sum\r\n\r\n1\r\nx\r\n0\r\nSum: 7\r\n\r\n":          "[h / 127.0.0.1 http h 7]",
	} {
		_, resp := open(t, url, request)
		text, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		require.Equal(t, want, string(text))
		require.NotContains(t, resp.Header, "Content-Type")
	}
}

func TestAReplyBeginsBeforeItsBodyDoes(t *testing.T) {
	b, url := front(t)
	add(t, b, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Length", "1")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	})
	conn, resp := open(t, url, "GET / HTTP/1.1\r\nHost: h\r\n\r\n")
	conn.Close()
	defer resp.Body.Close()
	require.Equal(t, http.StatusOK, resp.StatusCode)
}

func TestAnUpgradedConnectionCarriesBytesBothWays(t *testing.T) {
	b, url := front(t)
	add(t, b, func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
			_, _ = io.CopyN(conn, conn, 4)
		}
	})
	conn, resp := open(t, url, "GET / HTTP/1.1\r\nHost: h\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
	defer resp.Body.Close()
	_, err := io.WriteString(conn, "ping")
	require.NoError(t, err)
	text, err := io.ReadAll(conn)
	require.NoError(t, err)
	require.Equal(t, "ping", string(text))
}

func TestErrorsAreTheServersAndNotTheClients(t *testing.T) {
	b, url := front(t)
	add(t, b, func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(map[string]int{"/missing": 404, "/broken": 500, "/cut": 200, "/endless": 200}[r.URL.Path])
		_, _ = io.WriteString(w, "x")
		_ = http.NewResponseController(w).Flush()
		switch r.URL.Path {
		case "/cut":
			panic(http.ErrAbortHandler)
		case "/endless":
			<-r.Context().Done()
		}
	})
	for _, path := range []string{"/missing", "/broken", "/cut", "/endless"} {
		conn, resp := open(t, url, "GET "+path+" HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")
		if path != "/endless" {
			_, _ = io.Copy(io.Discard, conn)
		}
		require.NoError(t, conn.Close())
		_ = resp.Body.Close() // its connection is closed
	}
	nettest.Eventually(t, "every request has ended", func() bool { return b.Requests().Total == 4 })
	got := b.Requests()
	require.Equal(t, Requests{Total: 4, Errors: 2, Latency: got.Latency}, got)
}

func TestLatencyIsThatOfRecentRequests(t *testing.T) {
	b := New("")
	b.tally.end(time.Hour, false)
	for i := range recent {
		b.tally.end(time.Duration(i+1)*time.Second, false)
	}
	require.Equal(t, Latency{P50: 500, P95: 950, P99: 990, Sum: 3600 + 500500}, b.Requests().Latency)
}
