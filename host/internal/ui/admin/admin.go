// Package admin is how local commands reach a running host: HTTP on a Unix
// socket, with a token from the host's state folder. Tasks run as the same user
// and may reach the socket, but cannot read the token.
package admin

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/hypha-host/hypha/host/internal/base/socket"
)

const contactFile = "admin.json"

type contact struct {
	Socket string `json:"socket"`
	Token  string `json:"token"`
}

// A Server serves a host's commands.
type Server struct {
	*socket.Server
	contact string
}

// Serve makes handler reachable through stateDir.
func Serve(stateDir string, handler http.Handler) (*Server, error) {
	token := rand.Text()
	server, err := socket.Serve(filepath.Join(stateDir, "admin.sock"), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+token)) != 1 {
			http.Error(w, "this call needs the token in the host's state folder", http.StatusUnauthorized)
			return
		}
		handler.ServeHTTP(w, r)
	}), nil)
	if err != nil {
		return nil, err
	}
	s := &Server{server, filepath.Join(stateDir, contactFile)}
	text, _ := json.Marshal(contact{server.Path, token})
	if err := errors.Join(os.WriteFile(s.contact+".new", text, 0o600), os.Rename(s.contact+".new", s.contact)); err != nil {
		return nil, errors.Join(err, server.Close())
	}
	return s, nil
}

// Close stops serving.
func (s *Server) Close() error {
	err := os.Remove(s.contact)
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return errors.Join(err, s.Server.Close())
}

// ErrNoHost means that no host runs on a state folder.
var ErrNoHost = errors.New("no host is running")

// awayError is an ErrNoHost about the host behind --on.
type awayError string

func (e awayError) Error() string { return string(e) }
func (e awayError) Unwrap() error { return ErrNoHost }

// Call asks the host that runs on stateDir. in and out are JSON, or nil.
func Call(ctx context.Context, stateDir, method, route string, in, out any) error {
	noHost := fmt.Errorf("%w on %s; start one with `hypha host`, or name its folder with --state", ErrNoHost, stateDir)
	var c contact
	text, err := os.ReadFile(filepath.Join(stateDir, contactFile))
	if errors.Is(err, fs.ErrNotExist) {
		return noHost
	} else if err != nil {
		return err
	}
	if json.Unmarshal(text, &c) != nil {
		return noHost
	}
	body, err := json.Marshal(in)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, method, "http://host"+route, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Close = true
	req.Header.Set("Authorization", "Bearer "+c.Token)
	resp, err := socket.Transport(c.Socket).RoundTrip(req)
	if _, broken := errors.AsType[*net.OpError](err); ctx.Err() == nil && (broken || errors.Is(err, io.EOF)) {
		return noHost
	} else if err != nil {
		return err
	}
	defer resp.Body.Close()
	text, err = io.ReadAll(resp.Body)
	switch {
	case err != nil:
		return err
	case resp.StatusCode == http.StatusUnauthorized:
		return noHost // the token is that of a host that has since been replaced
	case resp.StatusCode == http.StatusNotFound:
		return fmt.Errorf("the host on %s is older than this command; restart it with this hypha", stateDir)
	case resp.StatusCode == http.StatusBadGateway:
		return awayError(strings.TrimSpace(string(text)))
	case resp.StatusCode != http.StatusOK:
		return errors.New(strings.TrimSpace(string(text)))
	case out == nil:
		return nil
	}
	return json.Unmarshal(text, out)
}
