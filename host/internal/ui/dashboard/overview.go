package dashboard

import (
	"slices"

	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
)

const (
	maxRows  = 200 // of one table on the page
	maxEnded = 50  // jobs; a host remembers them all, so their number only grows
)

// An overview is a host at one moment.
type overview struct {
	status  admin.Status
	peers   []network.Peer
	leases  []admin.Lease
	plugins []plugin.Info
	jobs    []jobs.View // oldest first
}

func survey(api *admin.API) overview {
	return overview{status: api.Status(), peers: api.Network.Peers(), leases: api.Leases(), plugins: api.Plugins.List(), jobs: api.Jobs()}
}

// recentJobs returns the jobs that are under way, and then the newest of those
// that have ended. Each part is newest first.
func (o overview) recentJobs() []jobs.View {
	var live, ended []jobs.View
	for _, job := range slices.Backward(o.jobs) {
		if !job.State.Ended() {
			live = append(live, job)
		} else if len(ended) < maxEnded {
			ended = append(ended, job)
		}
	}
	return append(live, ended...)
}

// An excerpt is the first rows of a table, and the length of the whole.
type excerpt[T any] struct {
	Rows  []T `json:"rows"`
	Total int `json:"total"`
}

func excerptOf[T any](rows []T) excerpt[T] {
	return excerpt[T]{append([]T{}, rows[:min(len(rows), maxRows)]...), len(rows)}
}

// abridge returns what the page shows of the host, whose size is bounded.
func (o overview) abridge() map[string]any {
	type heading struct {
		ID    string          `json:"id"`
		Name  string          `json:"name"`
		State scheduler.State `json:"state"`
	}
	var headings []heading
	for _, job := range o.recentJobs() {
		headings = append(headings, heading{job.ID, job.Name, job.State})
	}
	listed := excerptOf(headings)
	listed.Total = len(o.jobs)
	return map[string]any{
		"status": o.status, "jobs": listed,
		"peers": excerptOf(o.peers), "leases": excerptOf(o.leases), "plugins": excerptOf(o.plugins),
	}
}
