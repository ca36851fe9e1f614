package serve

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/hypha-host/hypha/host/internal/base/socket"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/serve/balancer"
)

// A gate lets in the requests that are addressed to the job, and have its key.
type gate struct {
	jobfile.Serve
	next    http.Handler
	refused atomic.Int64
}

func (g *gate) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch {
	case !g.addressed(r):
		g.refuse(w, http.StatusForbidden, "host_not_allowed",
			fmt.Sprintf("this job does not answer to the name %.100q; add it to serve.hosts in the job file", socket.HostName(r.Host)))
	case g.APIKey == "":
		g.next.ServeHTTP(w, r)
	case r.Method == http.MethodOptions && r.Header.Get("Access-Control-Request-Method") != "" && !g.hasKey(r):
		// A browser sends no key with a preflight. The replica's own reply still decides whether a page may read it.
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Access-Control-Allow-Methods", "*")
		w.Header().Set("Access-Control-Allow-Headers", "*, Authorization")
		w.Header().Set("Connection", "close")
		w.WriteHeader(http.StatusNoContent)
	case !g.hasKey(r):
		w.Header().Set("WWW-Authenticate", "Bearer")
		g.refuse(w, http.StatusUnauthorized, "invalid_api_key", "the API key is missing or wrong; send this job's serve.api_key as `Authorization: Bearer KEY`")
	default:
		r.Header.Del("Authorization") // no worker may learn the key
		g.next.ServeHTTP(w, r)
	}
}

func (g *gate) refuse(w http.ResponseWriter, status int, code, message string) {
	g.refused.Add(1)
	w.Header().Set("Connection", "close") // a stranger may not hold one open
	balancer.Fail(w, status, code, message)
}

// addressed takes any IP address from those who need a key, since a router or a
// container may forward a port of its own.
func (g *gate) addressed(r *http.Request) bool {
	name := strings.TrimSuffix(socket.HostName(r.Host), ".")
	_, notAddress := netip.ParseAddr(name)
	return socket.IsLocal(r) || g.APIKey != "" && notAddress == nil ||
		slices.ContainsFunc(g.Hosts, func(allowed string) bool { return strings.EqualFold(strings.TrimSuffix(allowed, "."), name) })
}

// hasKey compares digests, so that its time betrays not even the key's length.
func (g *gate) hasKey(r *http.Request) bool {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got, want := sha256.Sum256([]byte(strings.TrimSpace(token))), sha256.Sum256([]byte(g.APIKey))
	return subtle.ConstantTimeCompare(got[:], want[:]) == 1 && strings.EqualFold(scheme, "Bearer")
}
