package bridge

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	api "github.com/hypha-host/hypha/sdk/bridge"
)

var (
	hubFile   = bytes.Repeat([]byte("weights "), 100)
	hubCommit = strings.Repeat("c", 40)
)

// fromHub has a hub answer each download with the next of answers, and then
// soundly. It returns the call that fetches its file, and what the hub was asked.
func fromHub(t *testing.T, sum string, answers ...http.HandlerFunc) (fetch func() error, asked *[]string) {
	asked = new([]string)
	hub := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Repo-Commit", hubCommit)
		w.Header().Set("ETag", `"`+cmp.Or(sum, fmt.Sprintf("%x", sha256.Sum256(hubFile)))+`"`)
		if r.Method == http.MethodGet {
			*asked = append(*asked, strings.TrimSpace(r.URL.Path+" "+r.Header.Get("Range")))
			if i := len(*asked) - 1; i < len(answers) {
				answers[i](w, r)
				return
			}
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(hubFile))
	}))
	t.Cleanup(hub.Close)
	p := newPost(t, map[string]*post{}, "a", hub.Listener.Addr().String())
	p.Hub = hub.URL
	return func() error {
		files, err := p.client.Fetch(t.Context(), api.Resource{Type: "huggingface", Repository: "o/m", Filenames: []string{"w"}})
		if err == nil {
			got, _ := p.Work.ReadFile(files[0].Path)
			require.Equal(t, hubFile, got)
			require.Equal(t, hubCommit, files[0].Commit)
		}
		return err
	}, asked
}

func status(code int, retryAfter string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Retry-After", retryAfter)
		w.WriteHeader(code)
	}
}

func TestAHubDownloadWaitsResumesKeepsToItsCommitAndIsMadeOnce(t *testing.T) {
	cut := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(len(hubFile)))
		_, _ = w.Write(hubFile[:700])
	}
	fetch, asked := fromHub(t, "", cut, status(http.StatusTooManyRequests, "1"))
	began := time.Now()
	require.NoError(t, fetch())
	require.GreaterOrEqual(t, time.Since(began), time.Second)
	require.NoError(t, fetch())
	path := "/o/m/resolve/" + hubCommit + "/w"
	require.Equal(t, []string{path, path + " bytes=700-", path + " bytes=700-"}, *asked)
}

func TestAHubFileIsVerified(t *testing.T) {
	for _, length := range []int{40, 64} {
		fetch, _ := fromHub(t, strings.Repeat("0", length))
		require.ErrorContains(t, fetch(), "does not match the checksum")
	}
	fetch, _ := fromHub(t, "839b22adc475f95240420c7ef895f4d0e090f5dc") // its name in git
	require.NoError(t, fetch())
}

func TestAHubsRefusalIsToldAsOne(t *testing.T) {
	fetch, _ := fromHub(t, "", status(http.StatusForbidden, ""), status(http.StatusTooManyRequests, "86400"))
	err := fetch()
	requireRefusal(t, "forbidden", err)
	require.ErrorContains(t, err, "access was refused")
	requireRefusal(t, "unavailable", fetch())
}
