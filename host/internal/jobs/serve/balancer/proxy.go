package balancer

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync"
	"time"
)

const (
	maxRequests = 4096 // in progress or waiting
	// headWait is how long a reply's head waits for its body, so that the two can share a packet.
	headWait = 10 * time.Millisecond
)

func newProxy(send roundTripper) httputil.ReverseProxy {
	return httputil.ReverseProxy{
		Rewrite: rewrite, Transport: send, BufferPool: new(buffers), FlushInterval: headWait,
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelInfo),
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			if errors.Is(err, errNoReplica) {
				Fail(w, http.StatusServiceUnavailable, "no_replica", err.Error())
			} else {
				Fail(w, http.StatusBadGateway, "replica_failed", err.Error())
			}
		},
	}
}

// Fail answers in a replica's stead, in the format that OpenAI's clients read.
func Fail(w http.ResponseWriter, status int, code, message string) {
	kind := "invalid_request_error"
	if status >= http.StatusInternalServerError {
		kind = "server_error"
	}
	text, _ := json.Marshal(map[string]any{"error": map[string]string{"message": message, "type": kind, "code": code}})
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = w.Write(append(text, '\n'))
}

// rewrite keeps what a proxy before this one has said of the client. The last
// address in X-Forwarded-For is always the one that was seen here.
func rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.RawQuery = "http", "replica", r.In.URL.RawQuery
	if !strings.HasPrefix(r.In.URL.RawPath, "//") { // which would be taken for a host
		r.Out.URL.Opaque = r.In.URL.RawPath // or one unusual character would have the whole path encoded anew, and %2F become /
	}
	r.Out.Trailer = r.In.Trailer // its values come after the body
	r.Out.Header["X-Forwarded-For"] = r.In.Header["X-Forwarded-For"]
	r.SetXForwarded()
	for _, name := range []string{"Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values, ok := r.In.Header[name]; ok {
			r.Out.Header[name] = values
		}
	}
}

// An exchange is the client's side of one request.
type exchange struct {
	http.ResponseWriter
	body   io.Reader // the proxy closes its own view of this with the reply
	status int
	begun  time.Time // the reply
	upload *upload   // if the request has one of its own
}

type exchangeKey struct{}

func (b *Balancer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x, start, whole := &exchange{ResponseWriter: w, body: r.Body}, time.Now(), false
	defer func() { // the proxy panics to cut a reply off
		left := r.Context().Err() != nil
		if x.begun.IsZero() {
			x.begun = time.Now()
		}
		b.tally.end(x.begun.Sub(start), !left && (!whole || x.status >= http.StatusInternalServerError))
		if x.upload != nil {
			x.upload.finish(x, whole && x.status < http.StatusMultipleChoices)
		}
	}()
	if b.tally.active.Add(1) > maxRequests {
		Fail(x, http.StatusServiceUnavailable, "overloaded", fmt.Sprintf("%d requests are already in progress; try again later", maxRequests))
		return
	}
	b.proxy.ServeHTTP(x, r.WithContext(context.WithValue(r.Context(), exchangeKey{}, x)))
	whole = true
}

func (x *exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }

func (x *exchange) WriteHeader(status int) {
	if status >= http.StatusOK {
		x.status, x.begun = status, time.Now()
		if _, typed := x.Header()["Content-Type"]; !typed {
			x.Header()["Content-Type"] = nil // or the server would guess one
		}
		if x.upload != nil && !x.upload.read.Load() {
			x.Header().Set("Connection", "close") // the rest of the body may never be read
		}
	}
	x.ResponseWriter.WriteHeader(status)
}

// Write holds nothing back, even of a reply whose length is known.
func (x *exchange) Write(p []byte) (int, error) {
	n, err := x.ResponseWriter.Write(p)
	if err == nil {
		err = http.NewResponseController(x.ResponseWriter).Flush()
	}
	return n, err
}

func (x *exchange) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	x.status, x.begun = http.StatusSwitchingProtocols, time.Now()
	return http.NewResponseController(x.ResponseWriter).Hijack()
}

// buffers spares the proxy an allocation of 32 KiB for each reply.
type buffers struct{ pool sync.Pool }

const bufferSize = 32 << 10

func (b *buffers) Get() []byte {
	if buffer, ok := b.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (b *buffers) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }

type roundTripper func(*http.Request) (*http.Response, error)

func (f roundTripper) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }
