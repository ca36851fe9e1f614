package remote

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/tree"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// This file is the side of the scheduler that stays up.

// maxListed keeps a list within the size of a call.
const maxListed = 1000

// GuardedKeys are those of a job file that make its scheduler listen or call out.
var GuardedKeys = []string{"serve.port", "serve.listen", "metrics.aim_url"}

func guardedKeys(j jobfile.Job) (keys []string) {
	if j.Kind == jobfile.KindServe && j.Serve.Listen != "" {
		keys = append(keys, "serve.listen")
	} else if j.Kind == jobfile.KindServe {
		keys = append(keys, "serve.port") // a free one, if it sets none
	}
	if j.Metrics.AimURL != "" {
		keys = append(keys, "metrics.aim_url")
	}
	return keys
}

func admitted[Req, Resp any](d *Desk, handle func(context.Context, peer.ID, Req) (Resp, error)) func(context.Context, peer.ID, Req) (Resp, error) {
	return func(ctx context.Context, from peer.ID, req Req) (none Resp, _ error) {
		if !d.Network.Matches(from, d.Submitters) {
			return none, fmt.Errorf("that host takes no jobs from this one; its owner can add %s to its --submitters", cmp.Or(d.Network.Profile(from).Trusted(), from.String()))
		}
		return handle(ctx, from, req)
	}
}

func (d *Desk) submit(ctx context.Context, from peer.ID, s submission) (jobs.View, error) {
	var job jobfile.Job
	strict := json.NewDecoder(bytes.NewReader(s.Job))
	strict.DisallowUnknownFields()
	if err := strict.Decode(&job); err != nil {
		return jobs.View{}, fmt.Errorf("that host cannot read the job (%w); upgrade hypha there", err)
	} else if err := job.Check(); err != nil {
		return jobs.View{}, err
	}
	for _, key := range guardedKeys(job) {
		if !slices.Contains(d.MaySet, key) {
			return jobs.View{}, fmt.Errorf("this job would make that host listen or call out; its owner can allow that with submitters_may_set = [%q]", key)
		}
	}
	if signer, err := d.Network.CheckWarrant(d.Network.ID(), s.Warrant); err != nil || signer != from {
		return jobs.View{}, fmt.Errorf("the job's warrant does not hold: %w", cmp.Or(err, errors.New("it is another's")))
	}
	sub := scheduler.Submission{Files: scheduler.Files{Notes: s.Notes}, Sent: &scheduler.Sent{
		Submitter: scheduler.Submitter{ID: from.String(), Warrant: s.Warrant}, Files: s.Files, Folders: s.Folders,
		Fetch: func(b bridge.Blob, into *os.File) error {
			return d.Transfer.Fetch(ctx, transfer.Request{Scope: s.Ticket, Digest: b.Digest, Size: b.Size, Peers: []peer.ID{from}}, into)
		},
	}}
	sub.Text, _ = json.Marshal(job) // Check has refused what JSON cannot hold
	if s.Revises != "" {
		var err error
		if sub.Revises, err = d.Scheduler.FindOf(from.String(), s.Revises); err != nil {
			return jobs.View{}, err
		}
	}
	view, err := jobs.As[jobs.View](d.Scheduler.Submit(sub))
	return withoutPaths(view), err
}

// withoutPaths leaves only what lies within the job's results.
func withoutPaths(v jobs.View) jobs.View {
	if v.Training != nil && v.Checkpoint != "" {
		v.Checkpoint, _ = filepath.Rel(v.Out, v.Checkpoint)
	}
	v.Out = ""
	return v
}

func (d *Desk) list(ctx context.Context, from peer.ID, _ control.None) ([]jobs.View, error) {
	views, err := jobs.Local{Scheduler: d.Scheduler}.List(ctx)
	views = slices.DeleteFunc(views, func(v jobs.View) bool { return v.Submitter != from.String() })
	views = views[max(len(views)-maxListed, 0):]
	for i, v := range views {
		views[i] = withoutPaths(v)
	}
	return views, err
}

func (d *Desk) act(ctx context.Context, from peer.ID, a action) (jobs.View, error) {
	id, err := d.Scheduler.FindOf(from.String(), a.ID)
	if err != nil {
		return jobs.View{}, err
	}
	view, err := jobs.Local{Scheduler: d.Scheduler}.Act(ctx, a.Verb, id)
	if err == nil && a.Verb == "remove" && tree.Within(d.Scheduler.Dir, view.Out) {
		err = os.RemoveAll(filepath.Dir(view.Out)) // nobody could reach its results any more
	}
	return withoutPaths(view), err
}

func (d *Desk) logs(_ context.Context, from peer.ID, r reading) (scheduler.Page, error) {
	id, err := d.Scheduler.FindOf(from.String(), r.ID)
	if err != nil {
		return scheduler.Page{}, err
	}
	return d.Scheduler.Logs(id, r.Offset)
}

func (d *Desk) export(ctx context.Context, from peer.ID, r request) (e train.Exported, err error) {
	id, err := d.Scheduler.FindOf(from.String(), r.ID)
	if err == nil {
		err = os.MkdirAll(d.Dir, 0o700)
	}
	if err != nil {
		return e, err
	}
	scratch, err := os.MkdirTemp(d.Dir, "")
	if err != nil {
		return e, err
	}
	defer os.RemoveAll(scratch)
	if e, err = d.results(ctx, id, jobs.Export{Out: filepath.Join(scratch, "model"), Best: r.Best}); err != nil {
		return e, err
	}
	path := filepath.Join(scratch, "archive")
	if err := pack(e.Out, path); err != nil {
		return e, fmt.Errorf("that host cannot pack the results: %w", err)
	}
	archive, err := hashFile(path)
	if err != nil {
		return e, err
	}
	defer d.offer(ticket{from, r.Ticket}, map[string]string{archive.Digest: path})()
	_, err = take.Call(ctx, d.Calls, from, parcel{r.Ticket, archive})
	e.Out, e.Checkpoint = "", strings.TrimPrefix(e.Checkpoint, e.Out+"/")
	return e, err
}

// results says where they lie. An unfinished training job has none but a checkpoint.
func (d *Desk) results(ctx context.Context, id string, e jobs.Export) (train.Exported, error) {
	local := jobs.Local{Scheduler: d.Scheduler}
	v, err := local.Act(ctx, "show", id)
	switch {
	case err != nil:
		return train.Exported{}, err
	case v.Kind == jobfile.KindTrain && (v.State != scheduler.Succeeded || e.Best != ""):
		return local.Export(ctx, id, e)
	case e.Best != "":
		return train.Exported{}, fmt.Errorf("job %s trains no model; leave out --best to get its results", id)
	case !v.State.Ended():
		return train.Exported{}, fmt.Errorf("job %s is still %s; wait for its end with `hypha job logs --follow`, or cancel it", id, v.State)
	case v.State != scheduler.Succeeded && v.Tasks != nil && v.Tasks.Done == 0:
		return train.Exported{}, fmt.Errorf("job %s has no results: it ended as %s before any task finished; `hypha job logs` shows why", id, v.State)
	}
	whole := train.Exported{ID: id, Out: v.Out, Samples: v.Samples, Metrics: v.Metrics}
	if v.Training != nil {
		whole.Checkpoint, whole.Round = v.Checkpoint, v.Rounds
	}
	return whole, nil
}

func pack(dir, archive string) error {
	var entries []tree.Entry
	err := tree.Walker{
		Refuse: func(string) string { return "is a link" }, // no job leaves one
		Pass:   func(string, string) {},
		Visit: func(e tree.Entry) error {
			entries = append(entries, e)
			return nil
		},
	}.Walk(dir, ".")
	if err != nil {
		return err
	}
	f, err := os.Create(archive)
	if err != nil {
		return err
	}
	return cmp.Or(tree.Pack(f, entries), f.Close())
}
