package socket

import (
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/base/panics"
)

func get(t *testing.T, s *Server, route string) (int, error) {
	transport := s.Transport()
	defer transport.CloseIdleConnections()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://host"+route, nil)
	require.NoError(t, err)
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return 0, err
	}
	return resp.StatusCode, resp.Body.Close()
}

func TestSocketMovesFromAPlaceThatCannotHoldOne(t *testing.T) {
	dir, err := os.MkdirTemp("/tmp", "") // short enough for a socket
	require.NoError(t, err)
	defer os.RemoveAll(dir)
	// bind fails here, as it does anywhere on a Windows drive under WSL.
	path := filepath.Join(dir, "a.sock")
	require.NoError(t, os.MkdirAll(filepath.Join(path, "full"), 0o700))
	s, err := Serve(path, http.NotFoundHandler(), nil)
	require.NoError(t, err)
	code, err := get(t, s, "/")
	require.NoError(t, err)
	require.Equal(t, http.StatusNotFound, code)
	require.NoError(t, s.Close())
	require.NoDirExists(t, filepath.Dir(s.Path))
}

func TestPanicFailsItsRequestAndIsCounted(t *testing.T) {
	s := ServeInProcess(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/bug":
			panic("a bug")
		case "/abort":
			panic(http.ErrAbortHandler) // how a proxy hangs up, and no bug
		}
	}))
	defer s.Close()
	before := panics.Count()
	for _, route := range []string{"/bug", "/abort"} {
		_, err := get(t, s, route)
		require.Error(t, err)
	}
	_, err := get(t, s, "/")
	require.NoError(t, err)
	require.Equal(t, before+1, panics.Count())
}
