package admin

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"

	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/plugin"
)

const maxBody = 8 << 20

// Handler serves the routes that commands call.
func (a *API) Handler() http.Handler {
	mux := http.NewServeMux()
	query := func(pattern string, answer func(*http.Request) (any, error)) {
		mux.Handle(pattern, route(func(r *http.Request, _ *struct{}) (any, error) { return answer(r) }))
	}
	query("GET /status", func(*http.Request) (any, error) { return a.Status(), nil })
	query("GET /peers", func(*http.Request) (any, error) { return append([]network.Peer{}, a.Network.Peers()...), nil })
	query("GET /members", func(*http.Request) (any, error) { return a.Network.Members() })
	query("GET /leases", func(*http.Request) (any, error) { return a.Leases(), nil })
	query("GET /plugins", func(*http.Request) (any, error) { return append([]plugin.Info{}, a.Plugins.List()...), nil })
	query("GET /plugins/warnings", func(*http.Request) (any, error) { return a.Plugins.Warnings(), nil })
	query("GET /datasets", func(r *http.Request) (any, error) { return a.Catalog.List(r.Context()) })
	mux.Handle("POST /dht/put", route(a.put))
	mux.Handle("POST /dht/get", route(a.get))
	mux.Handle("/net/", a.Network.Admin())

	s := a.Scheduler
	if s == nil {
		noScheduler := func(*http.Request) (any, error) {
			if a.Network.Open() {
				return nil, errors.New("this host runs with --open, and so offers only the DHT; start one without it, and name that with --state")
			}
			return nil, errors.New("this host is not a scheduler; add scheduler to its --roles, or name another host with --state")
		}
		query("/jobs", noScheduler)
		query("/jobs/", noScheduler)
		return mux
	}
	id := func(r *http.Request) string { return r.URL.Query().Get("id") } // a name may hold anything
	mux.Handle("POST /jobs", route(func(_ *http.Request, sub jobs.Submission) (any, error) { return jobs.Submit(s, sub) }))
	query("GET /jobs", func(*http.Request) (any, error) { return a.Jobs(), nil })
	query("GET /jobs/show", func(r *http.Request) (any, error) { return s.Show(id(r), false) })
	query("POST /jobs/cancel", func(r *http.Request) (any, error) { return s.Cancel(id(r)) })
	query("POST /jobs/resume", func(r *http.Request) (any, error) { return s.Resume(id(r)) })
	query("POST /jobs/finish", func(r *http.Request) (any, error) { return jobs.Finish(s, id(r)) })
	mux.Handle("POST /jobs/export", route(func(r *http.Request, e jobs.Export) (any, error) { return e.From(s, id(r)) }))
	query("POST /jobs/remove", func(r *http.Request) (any, error) { return s.Remove(id(r)) })
	query("GET /jobs/logs", func(r *http.Request) (any, error) {
		offset, _ := strconv.ParseInt(r.URL.Query().Get("offset"), 10, 64) // none is the start
		return s.Logs(id(r), offset)
	})
	return mux
}

func route[In any](handle func(*http.Request, In) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var in In
		var out any
		decoder := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody))
		decoder.UseNumber() // a record's whole numbers stay integers
		err := decoder.Decode(&in)
		if err == nil || r.ContentLength == 0 {
			out, err = handle(r, in)
		}
		var text []byte
		if err == nil {
			text, err = json.Marshal(out)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusUnprocessableEntity)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(text) // the command has gone
	})
}
