package balancer

import (
	"bufio"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxPooled is the largest body that is surely on its way before any reply.
	maxPooled = 64 << 10
	maxHeader = 10 << 20 // of a reply, as in http.Transport
	// linger lets a client read the refusal of its upload, which closing on
	// unread bytes would destroy.
	linger = 500 * time.Millisecond
)

// An upload is a large body, or one of unknown length, on a connection of its
// own. http.Transport would drop the rest of it once the reply was complete.
type upload struct {
	replica net.Conn
	backend *Backend
	detach  func() bool // lets the connection outlive the client's
	body    io.Reader
	release func()
	running sync.WaitGroup
	ended   chan struct{} // nothing more goes to the replica
	read    atomic.Bool   // the client has no more to send
	broken  atomic.Bool   // the client's body failed
}

// sendUpload returns when the reply begins. The request's exchange must finish
// the upload, which calls release.
func (r *Backend) sendUpload(req *http.Request, release func()) (*http.Response, error) {
	conn, err := r.dial(req.Context())
	if err != nil {
		return nil, err
	}
	x := req.Context().Value(exchangeKey{}).(*exchange)
	u := &upload{backend: r, replica: conn, body: x.body, release: release, ended: make(chan struct{})}
	u.detach = context.AfterFunc(req.Context(), func() { conn.Close() })
	if req.GetBody != nil {
		u.body = req.Body
		u.read.Store(true)
	}
	req.Body = io.NopCloser(u)
	if x.upload != nil {
		x.upload.finish(x, false) // an earlier try
	}
	x.upload = u
	_ = http.NewResponseController(x).EnableFullDuplex() // or the reply's first byte would end the body
	u.running.Go(func() {
		if _ = req.Write(sink{conn}); u.broken.Load() {
			conn.Close() // so that a cut body does not pass for a whole one
		}
		close(u.ended)
		_, _ = io.Copy(io.Discard, u.body)
	})
	limit := &io.LimitedReader{R: conn, N: maxHeader}
	for in := bufio.NewReader(limit); ; {
		resp, err := http.ReadResponse(in, req)
		if err != nil {
			return nil, err
		} else if resp.StatusCode >= http.StatusOK {
			limit.N, resp.Body = math.MaxInt64, io.NopCloser(resp.Body) // its Close would read to the end
			return resp, nil
		}
	}
}

func (u *upload) Read(p []byte) (int, error) {
	n, err := u.body.Read(p)
	u.backend.traffic.Add(int64(n))
	if errors.Is(err, io.EOF) {
		u.read.Store(true)
	} else if err != nil {
		u.broken.Store(true)
	}
	return n, err
}

// finish lets a replica that has accepted an upload read it for as long as it
// stays connected, and ends any other.
func (u *upload) finish(w http.ResponseWriter, accepted bool) {
	if accepted {
		u.detach() // a client that has its reply may leave as soon as it has sent all
		defer context.AfterFunc(u.backend.ctx, func() { u.replica.Close() })()
		hungUp := make(chan struct{})
		u.running.Go(func() {
			_, _ = io.Copy(io.Discard, u.replica)
			close(hungUp)
		})
		select {
		case <-u.ended:
		case <-hungUp:
		}
	}
	u.replica.Close()
	u.release()
	if !u.read.Load() {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(linger))
	}
	u.running.Wait()
}

// A sink takes a body as it comes, which Request.Write would otherwise gather
// into pieces of 4 KiB.
type sink struct{ io.Writer }

func (s sink) ReadFrom(body io.Reader) (int64, error) { return io.Copy(s.Writer, body) }
