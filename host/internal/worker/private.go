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
func (w *Worker) privateRefusal(r auction.Request, p auction.Part) string {
	if _, site := w.Grants.Private[p.Private]; p.Role.Auxiliary() && site {
		return fmt.Sprintf("is one of the job's sites, and as its %s would see what the others send", p.Role)
	} else if p.Role.Auxiliary() {
		return ""
	}
	_, refusal := w.privateFolder(p.Private, r.Scheduler, r.User())
	return refusal
}

// privateFolder returns the folder of that name, or why a job cannot have it. Both
// its scheduler and its user must be named, since either decides what it runs.
func (w *Worker) privateFolder(name, scheduler, user string) (path, refusal string) {
	if name == "" {
		return "", ""
	}
	grant, ok := w.Grants.Private[name]
	granted := func(id string) bool { return w.Grants.Own || w.Network.Matches(control.PeerID(id), grant.Schedulers) }
	// One answer for both, since which folders exist is the owner's business too.
	if !ok || !granted(scheduler) || !granted(user) {
		return "", fmt.Sprintf("grants this scheduler no folder %q (see [private.%[1]s] in its config)", name)
	}
	if info, err := os.Stat(grant.Path); err != nil || !info.IsDir() {
		return "", fmt.Sprintf("cannot find its folder %q", name)
	}
	return grant.Path, ""
}
