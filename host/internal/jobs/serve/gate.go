package serve

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/hypha-host/hypha/host/internal/base/socket"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/serve/balancer"
)

// leastSought is the length from which a key is sought within other text. A shorter one may well be a word of it.
const leastSought = 8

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
		g.withholdKey(r.Header)
		g.next.ServeHTTP(w, r)
	}
}

// withholdKey keeps the key from workers. Some clients send it twice, as in Api-Key or X-Api-Key.
func (g *gate) withholdKey(header http.Header) {
	header.Del("Authorization")
	maps.DeleteFunc(header, func(_ string, values []string) bool {
		return slices.ContainsFunc(values, func(value string) bool {
			return value == g.APIKey || len(g.APIKey) >= leastSought && strings.Contains(value, g.APIKey)
		})
	})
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
