// Package socket serves HTTP to programs on this machine: over a Unix socket,
// or within the process where a test's clock must not see a real socket.
package socket

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"
)

// maxPath is the longest socket path that both Linux and macOS take.
const maxPath = 103

// A Server serves one handler until it is closed.
type Server struct {
	Path string // empty within the process

	http     *http.Server
	listener net.Listener
	scratch  string
	running  sync.WaitGroup

	mu     sync.Mutex
	closed bool
}

// Serve listens at path, with mode 0600. If path is too long for a socket, or
// its file system has none, it uses a private temporary folder instead. admit,
// if not nil, is asked about the process id of each caller.
func Serve(path string, handler http.Handler, admit func(pid int) bool) (*Server, error) {
	s := &Server{Path: path}
	listener, unfit := listen(path)
	if unfit != nil {
		var err error
		if s.scratch, err = os.MkdirTemp("/tmp", "hypha-"); err == nil {
			s.Path = filepath.Join(s.scratch, filepath.Base(path))
			listener, err = listen(s.Path)
		}
		if err != nil {
			return nil, errors.Join(unfit, err, os.RemoveAll(s.scratch))
		}
	}
	if admit != nil {
		handler = guard(handler, admit)
	}
	s.serve(listener, handler)
	return s, nil
}

func listen(path string) (net.Listener, error) {
	if len(path) > maxPath {
		return nil, fmt.Errorf("%s is too long for a socket", path)
	}
	_ = os.Remove(path) // a killed host leaves its socket; Listen reports anything worse
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// ServeOn serves a listener that the caller has made.
func ServeOn(listener net.Listener, handler http.Handler) *Server {
	s := new(Server)
	s.serve(listener, handler)
	return s
}

type callerKey struct{}

// A caller is the process at the other end of a connection, judged once.
type caller struct {
	conn     net.Conn
	once     sync.Once
	admitted bool
}

func guard(next http.Handler, admit func(pid int) bool) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c := r.Context().Value(callerKey{}).(*caller)
		c.once.Do(func() {
			pid, err := peerPID(c.conn.(*net.UnixConn))
			c.admitted = err == nil && admit(pid)
		})
		if !c.admitted {
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(http.StatusForbidden)
			_, _ = w.Write([]byte(`{"error":"forbidden","detail":"this socket answers only the processes of its own task"}`))
			return
		}
		next.ServeHTTP(w, r)
	})
}

func (s *Server) serve(listener net.Listener, handler http.Handler) {
	s.listener = listener
	s.http = &http.Server{
		ReadHeaderTimeout: time.Minute,
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, callerKey{}, &caller{conn: conn})
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if s.enter() {
				defer s.running.Done()
				contain(handler, w, r)
			}
		}),
	}
	s.running.Go(func() { _ = s.http.Serve(listener) }) // it only ever ends by Close
}

func (s *Server) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.closed {
		s.running.Add(1)
	}
	return !s.closed
}

// Close hangs up on every caller and waits for the handlers to return.
func (s *Server) Close() error {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	err := s.http.Close()
	s.running.Wait()
	return errors.Join(err, os.RemoveAll(s.scratch))
}

// Transport returns a way to call s.
func (s *Server) Transport() *http.Transport {
	if pipes, ok := s.listener.(*pipeListener); ok {
		return &http.Transport{MaxIdleConnsPerHost: 16, DialContext: pipes.dial}
	}
	return Transport(s.Path)
}

// Transport returns a way to call the socket at path.
func Transport(path string) *http.Transport {
	return &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", path)
	}}
}
