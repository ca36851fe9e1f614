package socket

import (
	"log/slog"
	"net/http"

	"github.com/hypha-host/hypha/host/internal/base/panics"
)

// contain hangs up on a request whose handler panics, since part of an answer
// may have gone. net/http would do that too, but not count it.
func contain(handler http.Handler, w http.ResponseWriter, r *http.Request) {
	finished := false
	_ = panics.Contain(slog.Default(), r.Method+" "+r.URL.Path, func() {
		defer func() {
			if cause := recover(); cause != nil && cause != any(http.ErrAbortHandler) {
				panic(cause)
			}
		}()
		handler.ServeHTTP(w, r)
		finished = true
	})
	if !finished {
		panic(http.ErrAbortHandler)
	}
}
