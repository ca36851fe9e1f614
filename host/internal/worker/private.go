package worker

import (
	"fmt"
	"os"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/control"
)

// Private is a folder that only some schedulers' jobs may read, if they ask for it by name.
type Private struct {
	Path       string
	Schedulers []string // names or ids
}

// privateRefusal completes "the worker ...", or is empty if it may take a part in a job on private data.
func (w *Worker) privateRefusal(scheduler string, p auction.Part) string {
	if _, site := w.Grants.Private[p.Private]; auction.Auxiliary(p.Role) && site {
		return "is one of the job's sites, and would see the others' updates (train.sites_aggregate is off)"
	} else if auction.Auxiliary(p.Role) {
		return ""
	}
	_, refusal := w.privateFolder(scheduler, p.Private)
	return refusal
}

// privateFolder returns the folder of that name, or why the scheduler cannot have it.
func (w *Worker) privateFolder(scheduler, name string) (path, refusal string) {
	if name == "" {
		return "", ""
	}
	grant, ok := w.Grants.Private[name]
	// One answer for both, since which folders exist is the owner's business too.
	if !ok || !w.Grants.Own && !w.Network.Matches(control.PeerID(scheduler), grant.Schedulers) {
		return "", fmt.Sprintf("grants this scheduler no folder %q (see [private.%[1]s] in its config)", name)
	}
	if info, err := os.Stat(grant.Path); err != nil || !info.IsDir() {
		return "", fmt.Sprintf("cannot find its folder %q", name)
	}
	return grant.Path, ""
}
