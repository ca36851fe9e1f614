package admin

import (
	"encoding/json"
	"errors"
	"net/http"
	"strconv"

	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/ui/remote"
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
	mux.Handle("POST /pause", route(a.pause))
	query("GET /usage", a.usage)

	id := func(r *http.Request) string { return r.URL.Query().Get("id") } // a name may hold anything
	submit := atDesk(a, func(d jobs.Desk, r *http.Request, sub jobs.Submission) (any, error) {
		return d.Submit(r.Context(), sub)
	})
	mux.Handle("POST /jobs", submit)
	// A host of the first release would ignore a field or a parameter, and so start the wrong job. It lacks these.
	mux.Handle("POST /jobs/revise", submit)
	mux.Handle("/on/", http.StripPrefix("/on", mux))
	mux.Handle("GET /jobs", atDesk(a, func(d jobs.Desk, r *http.Request, _ *struct{}) (any, error) { return d.List(r.Context()) }))
	for _, verb := range jobs.Verbs {
		method := http.MethodPost
		if verb == "show" {
			method = http.MethodGet
		}
		mux.Handle(method+" /jobs/"+verb, atDesk(a, func(d jobs.Desk, r *http.Request, _ *struct{}) (any, error) { return d.Act(r.Context(), verb, id(r)) }))
	}
	mux.Handle("POST /jobs/export", atDesk(a, func(d jobs.Desk, r *http.Request, e jobs.Export) (any, error) { return d.Export(r.Context(), id(r), e) }))
	mux.Handle("GET /jobs/logs", atDesk(a, func(d jobs.Desk, r *http.Request, _ *struct{}) (any, error) {
		offset, _ := strconv.ParseInt(r.URL.Query().Get("offset"), 10, 64) // none is the start
		return d.Logs(r.Context(), id(r), offset)
	}))
	return mux
}

// atDesk is a route about the jobs of this host, or of the one that the parameter "on" names.
func atDesk[In any](a *API, handle func(jobs.Desk, *http.Request, In) (any, error)) http.Handler {
	return route(func(r *http.Request, in In) (any, error) {
		on := r.URL.Query().Get("on")
		switch {
		case a.Network.Open():
			return nil, errors.New("this host runs with --open, and so offers only the DHT; start one without it, and name that with --state")
		case a.Scheduler == nil:
			return nil, errors.New("this host is not a scheduler; add scheduler to its --roles, or name another host with --state")
		case on == "":
			return handle(jobs.Local{Scheduler: a.Scheduler}, r, in)
		}
		desk, err := a.Remote.On(on)
		if err != nil {
			return nil, err
		}
		return handle(desk, r, in)
	})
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
		if errors.Is(err, remote.ErrUnreachable) {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		} else if err != nil {
			http.Error(w, err.Error(), http.StatusUnprocessableEntity)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(text) // the command has gone
	})
}
