package socket

import (
	"net"
	"net/http"
	"net/netip"
	"strings"
)

// LocalOnly refuses requests that are addressed to a name other than localhost.
// A web page can point a name of its own at this machine, and would otherwise
// read the answers. An address is safe, since a page cannot own that.
func LocalOnly(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !IsLocal(r) {
			http.Error(w, "this server answers only to localhost and to its own address", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// IsLocal reports whether LocalOnly lets a request in.
func IsLocal(r *http.Request) bool {
	name := HostName(r.Host)
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	addr, err := netip.ParseAddr(name)
	return name == "localhost" || err == nil && (addr.IsLoopback() || local != nil && local.IP.Equal(addr.AsSlice()))
}

// HostName returns a Host header in lower case, without its port.
func HostName(host string) string {
	name, _, err := net.SplitHostPort(host)
	if err != nil {
		name = strings.Trim(host, "[]")
	}
	return strings.ToLower(name)
}
