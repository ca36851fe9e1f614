// Package dashboard shows a host to people and to Prometheus, and writes the
// report of a job that has ended. Nothing here changes the host.
package dashboard

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/socket"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
)

const (
	loopback      = "127.0.0.1"
	lookupTimeout = 10 * time.Second
)

// Listen binds the value of --http, and returns the dashboard's URL.
func Listen(addr string) (net.Listener, string, error) {
	full, err := complete(addr)
	if err != nil {
		return nil, "", err
	}
	listener, err := net.Listen("tcp", full)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, "", fmt.Errorf("--http: another program is using %s; choose another port, or :0 for a free one", full)
	} else if err != nil {
		return nil, "", fmt.Errorf("--http: %w; give an address of this machine, such as :8080", err)
	}
	bound := *listener.Addr().(*net.TCPAddr)
	if bound.IP.IsUnspecified() {
		bound.IP = net.ParseIP(loopback)
	}
	return listener, "http://" + bound.String(), nil
}

// complete reads a missing host as loopback, where net.Listen would read it as
// every interface.
func complete(addr string) (string, error) {
	name, port, err := "", addr, error(nil)
	if strings.Contains(addr, ":") {
		name, port, err = net.SplitHostPort(addr)
	}
	if _, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil {
		return "", fmt.Errorf("--http is %q; give a port or an address with one, such as :8080 or 10.0.0.5:8080", addr)
	}
	return net.JoinHostPort(cmp.Or(name, loopback), port), nil
}

// Handler serves the page, what the page asks for, /metrics and /healthz.
func Handler(api *admin.API) http.Handler {
	page, policy := render("live.js", "connect-src 'self'", []byte("null"))
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		w.Header().Set("Content-Security-Policy", policy+"; frame-ancestors 'none'")
		_, _ = w.Write(page) // the browser has gone
	})
	mux.Handle("GET /metrics", metricsHandler(func() overview { return survey(api) }))
	mux.Handle("GET /api/host", answer(func(*http.Request) (any, error) { return survey(api).abridge(), nil }))
	mux.Handle("GET /api/job", answer(func(r *http.Request) (any, error) {
		if api.Scheduler == nil {
			return nil, errors.New("this host is not a scheduler")
		}
		detail, err := jobs.As[jobs.Detail](api.Scheduler.Show(r.URL.Query().Get("id"), true))
		return portray(detail), err
	}))
	// Datasets take DHT lookups, so the page asks for them apart, and seldom.
	mux.Handle("GET /api/datasets", answer(func(r *http.Request) (any, error) {
		ctx, cancel := context.WithTimeout(r.Context(), lookupTimeout)
		defer cancel()
		listings, err := api.Catalog.List(ctx)
		return map[string]any{"datasets": excerptOf(listings), "incomplete": err != nil}, nil
	}))
	private := socket.LocalOnly(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		mux.ServeHTTP(w, r)
	}))
	// Health tells nothing of the host, so a prober may call it by any name.
	all := http.NewServeMux()
	all.Handle("/", private)
	all.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if fault := healthFault(api.Network.Status()); fault != "" {
			http.Error(w, fault, http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})
	return all
}

func answer(find func(*http.Request) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		value, err := find(r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusNotFound)
			return
		}
		text, err := json.Marshal(value)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(text) // the browser has gone
	})
}
