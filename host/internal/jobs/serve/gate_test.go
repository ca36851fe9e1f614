package serve

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
)

func TestTheGateWantsAKnownNameAndTheKeyWhichItKeepsToItself(t *testing.T) {
	for _, c := range []struct {
		key, host, authorization string
		status                   int
		says                     string
	}{
		{"", "localhost:80", "Basic own", 200, "[Basic own]"},
		{"", "Model.example.org.:443", "", 200, "[]"},
		{"", "other.example.org", "", 403, "add it to serve.hosts"},
		{"", "192.0.2.1", "", 403, "serve.hosts"},
		{"k", "192.0.2.1:8000", "bearer k", 200, "[]"},
		{"k", "other.example.org", "Bearer k", 403, "serve.hosts"},
		{"k", "localhost", "", 401, "invalid_api_key"},
		{"k", "localhost", "Bearer kk", 401, "serve.api_key"},
		{"k", "localhost", "Basic k", 401, "Bearer KEY"},
	} {
		g := &gate{Serve: jobfile.Serve{APIKey: c.key, Hosts: []string{"model.example.org"}}}
		g.next = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			_, _ = w.Write([]byte("[" + r.Header.Get("Authorization") + "]"))
		})
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil)
		r.Host = c.host
		r.Header.Set("Authorization", c.authorization)
		g.ServeHTTP(w, r)
		require.Equal(t, c.status, w.Code, c)
		require.Contains(t, w.Body.String(), c.says, c)
		require.Equal(t, c.status != 200, g.refused.Load() == 1, c)
	}
}

func TestTheKeyIsWithheldFromEveryHeader(t *testing.T) {
	for key, also := range map[string]string{"k": "k", "a-long-key": "Bearer a-long-key"} {
		r := httptest.NewRequest(http.MethodGet, "http://localhost/", nil)
		r.Header = http.Header{"Authorization": {"Bearer " + key}, "Api-Key": {also}, "Cookie": {"kind=k"}}
		var seen http.Header
		replica := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { seen = r.Header })
		(&gate{Serve: jobfile.Serve{APIKey: key}, next: replica}).ServeHTTP(httptest.NewRecorder(), r)
		require.Equal(t, http.Header{"Cookie": {"kind=k"}}, seen)
	}
}

func TestAPreflightNeedsNoKeyAndReachesNoReplica(t *testing.T) {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodOptions, "http://localhost/", nil)
	r.Header.Set("Access-Control-Request-Method", "POST")
	(&gate{Serve: jobfile.Serve{APIKey: "k"}, next: http.NotFoundHandler()}).ServeHTTP(w, r)
	require.Equal(t, http.StatusNoContent, w.Code)
	require.Contains(t, w.Header().Get("Access-Control-Allow-Headers"), "Authorization")
}

func TestTheURLIsOneThatThisMachineCanOpen(t *testing.T) {
	for address, want := range map[string]string{"0.0.0.0:80": "127.0.0.1:80", "[::]:80": "127.0.0.1:80", "[::1]:80": "[::1]:80"} {
		require.Equal(t, "http://"+want, localURL(netip.MustParseAddrPort(address)))
	}
}
