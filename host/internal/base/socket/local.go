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
		name, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			name = strings.Trim(r.Host, "[]")
		}
		local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		addr, err := netip.ParseAddr(name)
		own := err == nil && (addr.IsLoopback() || local != nil && local.IP.Equal(addr.AsSlice()))
		if !own && !strings.EqualFold(name, "localhost") {
			http.Error(w, "this server answers only to localhost and to its own address", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}
