package dashboard_test

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
)

func TestBusyPortStopsTheStartAndSaysSo(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	if _, err := host.Start(t.Context(), host.Config{StateDir: t.TempDir(), HTTP: taken.Addr().String()}); err == nil || !strings.Contains(err.Error(), "another program is using "+taken.Addr().String()) {
		t.Errorf("got %v", err)
	}
}

// The host is a bare gateway, so the parts of the other roles are missing.
func TestDashboardAnswersOnlyReadsThatNameThisMachine(t *testing.T) {
	state := t.TempDir()
	h, err := host.Start(t.Context(), host.Config{StateDir: state, Roles: []string{"gateway"}, HTTP: ":0"})
	if err != nil {
		t.Fatal(err)
	}
	defer h.Close()
	var status admin.Status
	if err := admin.Call(t.Context(), state, http.MethodGet, "/status", nil, &status); err != nil || !strings.HasPrefix(status.Dashboard, "http://127.0.0.1:") {
		t.Fatalf("the dashboard is at %q, %v", status.Dashboard, err)
	}
	for _, c := range []struct {
		method, route, host string
		code                int
		says                string
	}{
		{"GET", "/", "", 200, "default-src 'none'"},
		{"GET", "/api/host", "localhost", 200, h.ID().String()},
		{"GET", "/api/datasets", "", 200, `"rows":[]`},
		{"GET", "/metrics", "", 200, `hypha_peers{link="direct"} 0`},
		{"GET", "/metrics", "", 200, "hypha_panics_total 0"},
		{"GET", "/healthz", "gateway:8080", 200, "ok"},
		{"GET", "/api/job?id=x", "", 404, "not a scheduler"},
		{"GET", "/status", "", 404, ""},
		{"POST", "/api/host", "", 405, ""},
		{"GET", "/", "foreign.example", 403, "only to localhost"},
		{"GET", "/api/host", "foreign.example:80", 403, "only to localhost"},
		{"GET", "/metrics", "localhost.foreign.example", 403, "only to localhost"},
	} {
		req, _ := http.NewRequest(c.method, status.Dashboard+c.route, nil)
		req.Host, req.Close = c.host, true
		resp, err := new(http.Transport).RoundTrip(req)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		if resp.StatusCode != c.code || !strings.Contains(string(body), c.says) {
			t.Errorf("%v: got %d %.200s", c, resp.StatusCode, body)
		}
	}
}
