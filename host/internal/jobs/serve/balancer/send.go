package balancer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxReplay = 1 << 20 // bodies up to this size can be sent again
	// maxRetries is low, because it may be the request that makes replicas fail.
	maxRetries = 1
)

// errMissed says that the replica closed an idle connection while the request
// was on its way.
var errMissed = errors.New("the replica hung up before the request came")

// A marker is a connection that can tell so.
type marker interface{ Mark() (missed func() bool) }

// roundTrip tries replicas until one answers, or may have acted.
func (b *Balancer) roundTrip(req *http.Request) (*http.Response, error) {
	var body []byte
	replayable := req.Body == nil || req.ContentLength >= 0 && req.ContentLength <= maxReplay
	if req.Body != nil && replayable {
		var err error
		if body, err = io.ReadAll(req.Body); err != nil {
			return nil, err
		}
	}
	var failed *Backend
	for own, retries, deadline := b.own(req), 0, time.Now().Add(patience); ; {
		r, err := b.pick(req.Context(), deadline, own, failed)
		if err != nil {
			return nil, err
		}
		resp, err := r.roundTrip(req, body)
		if err == nil && b.cookie != "" && r.id != own {
			cookie := http.Cookie{Name: b.cookie, Value: r.id, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode}
			resp.Header.Add("Set-Cookie", cookie.String())
		}
		if err == nil || req.Context().Err() != nil {
			return resp, err
		}
		if _, safe := errors.AsType[unreached](err); safe {
			b.change(func() { r.failedAt = time.Now() })
		} else if !errors.Is(err, errMissed) {
			if failed, retries = r, retries+1; !replayable || !idempotent(req) || retries > maxRetries {
				return nil, fmt.Errorf("the replica failed, and may have acted on the request: %w", err)
			}
		}
	}
}

// own returns the id of the client's replica, or "".
func (b *Balancer) own(req *http.Request) string {
	if cookie, err := req.Cookie(b.cookie); err == nil {
		return cookie.Value
	}
	return ""
}

func idempotent(r *http.Request) bool {
	return r.Header.Get("Idempotency-Key") != "" || slices.Contains([]string{
		http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete,
	}, r.Method)
}

// roundTrip counts the replica as busy until the reply has been read, and any
// upload has ended.
func (r *Backend) roundTrip(req *http.Request, body []byte) (resp *http.Response, err error) {
	ctx, cancel := context.WithCancel(req.Context())
	stop := context.AfterFunc(r.ctx, cancel)
	done := sync.OnceFunc(func() {
		stop()
		cancel()
		r.balancer.change(func() { r.busy-- })
	})
	out, closed := req.WithContext(ctx), done
	if body != nil {
		// GetBody lets the transport try again when it knows that nothing was sent.
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
		out.Body, _ = out.GetBody()
	}
	if req.Body == nil || body != nil && len(body) <= maxPooled {
		resp, err = r.sendPooled(out)
	} else {
		resp, err = r.sendUpload(out, done)
		closed = func() {}
	}
	if err != nil {
		done()
		return nil, err
	}
	r.served.Add(1)
	r.balancer.served.Add(1)
	if resp.StatusCode < http.StatusInternalServerError {
		r.answers.Add(1)
	}
	tracked := reply{resp.Body, &r.traffic, closed}
	resp.Body = tracked
	if socket, upgraded := tracked.ReadCloser.(io.Writer); upgraded {
		resp.Body = struct {
			reply
			io.Writer
		}{tracked, socket}
	}
	return resp, nil
}

// sendPooled uses a connection that may have carried other requests.
func (r *Backend) sendPooled(req *http.Request) (*http.Response, error) {
	var missed func() bool
	trace := &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) {
		missed = nil
		if conn, ok := got.Conn.(marker); ok && got.Reused {
			missed = conn.Mark()
		}
	}}
	resp, err := r.transport.RoundTrip(req.WithContext(httptrace.WithClientTrace(req.Context(), trace)))
	if err != nil && missed != nil && missed() {
		return nil, errMissed
	}
	return resp, err
}

type reply struct {
	io.ReadCloser
	traffic *atomic.Int64
	closed  func()
}

func (r reply) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	r.traffic.Add(int64(n))
	return n, err
}

func (r reply) Close() error {
	defer r.closed()
	return r.ReadCloser.Close()
}
