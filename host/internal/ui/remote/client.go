package remote

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/base/tree"
	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/core/rpc"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// This file is the side of the submitter.

// ErrUnreachable means that the scheduler did not answer.
var ErrUnreachable = errors.New("does not answer")

// On returns the jobs that this host has on another, given its name or peer id.
func (d *Desk) On(host string) (jobs.Desk, error) {
	members, err := d.Network.Members()
	if err != nil {
		return nil, err
	}
	id, err := network.Find(members, host)
	if err != nil {
		return nil, fmt.Errorf("--on: %w", err)
	} else if id == d.Network.ID() {
		return jobs.Local{Scheduler: d.Scheduler}, nil
	}
	return client{d, id, host}, nil
}

type client struct {
	desk *Desk
	to   peer.ID
	name string
}

func call[Req, Resp any](ctx context.Context, c client, m rpc.Method[Req, Resp], req Req) (Resp, error) {
	resp, err := m.Call(ctx, c.desk.Calls, c.to, req)
	refusal, refused := errors.AsType[*rpc.RemoteError](err)
	switch {
	case err == nil:
	case strings.Contains(err.Error(), rpc.NoMethod):
		err = fmt.Errorf("%s is no scheduler, or its hypha is too old to take jobs from others; name another host with --on", c.name)
	case refused:
		err = fmt.Errorf("%s: %w", c.name, refusal)
	default:
		err = fmt.Errorf("%s %w; `hypha net members` shows who is online (%w)", c.name, ErrUnreachable, err)
	}
	return resp, err
}

func (c client) Submit(ctx context.Context, sub jobs.Submission) (v jobs.View, err error) {
	if err := checkEmpty(sub.Out); err != nil {
		return v, err
	}
	files, err := sub.Files()
	if err != nil {
		return v, err
	}
	s := submission{Revises: sub.Revises, Ticket: rand.Text(), Notes: files.Notes}
	paths := map[string]string{}
	s.Files, s.Folders, err = files.List(func(path string) (bridge.Blob, error) {
		b, err := hashFile(path)
		paths[b.Digest] = path
		return b, err
	})
	if err != nil {
		return v, err
	}
	if s.Job, err = json.Marshal(sub.Job); err != nil {
		return v, err
	}
	if s.Warrant, err = c.desk.Network.Warrant(c.to); err != nil {
		return v, err
	}
	defer c.desk.offer(ticket{c.to, s.Ticket}, paths)()
	return call(ctx, c, submit, s)
}

func (c client) List(ctx context.Context) ([]jobs.View, error) {
	return call(ctx, c, list, control.None{})
}

func (c client) Act(ctx context.Context, verb, id string) (jobs.View, error) {
	return call(ctx, c, act, action{verb, id})
}

func (c client) Logs(ctx context.Context, id string, offset int64) (scheduler.Page, error) {
	return call(ctx, c, logs, reading{id, offset})
}

func (c client) Export(ctx context.Context, id string, to jobs.Export) (e train.Exported, err error) {
	if err := checkEmpty(to.Out); err != nil {
		return e, err
	}
	t, taken := ticket{c.to, rand.Text()}, make(chan error, 1)
	c.desk.tickets.Store(t, func(archive bridge.Blob) error {
		err := c.receive(ctx, t, archive, to.Out)
		taken <- err
		return err
	})
	e, err = call(ctx, c, export, request{id, to.Best, t.secret})
	if _, unused := c.desk.tickets.LoadAndDelete(t); !unused {
		err = <-taken // the files are here or not, whatever the scheduler says
	} else if err == nil {
		err = fmt.Errorf("%s sent no results", c.name)
	}
	if e.Out = to.Out; filepath.IsLocal(e.Checkpoint) {
		e.Checkpoint = filepath.Join(to.Out, e.Checkpoint)
	}
	return e, err
}

func (d *Desk) take(_ context.Context, from peer.ID, p parcel) (control.None, error) {
	receive, asked := d.tickets.LoadAndDelete(ticket{from, p.Ticket})
	if !asked {
		return control.None{}, errors.New("this host has asked for no such results")
	}
	return control.None{}, receive.(func(bridge.Blob) error)(p.Archive)
}

// receive makes dir hold all of an archive, or nothing.
func (c client) receive(ctx context.Context, t ticket, archive bridge.Blob, dir string) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp(dir, ".partial-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	f, err := os.Create(filepath.Join(scratch, "archive"))
	if err != nil {
		return err
	}
	defer f.Close()
	staging := filepath.Join(scratch, "files")
	if err = c.desk.Transfer.Fetch(ctx, transfer.Request{Scope: t.secret, Digest: archive.Digest, Size: archive.Size, Peers: []peer.ID{c.to}}, f); err == nil {
		err = os.Mkdir(staging, 0o700)
	}
	if err == nil {
		const perHeader = 512
		limits := tree.Limits{Entries: int(archive.Size / perHeader), NameLength: 4 * control.MaxOutputPath, Bytes: archive.Size}
		err = tree.Unpack(io.NewSectionReader(f, 0, archive.Size), staging, limits)
	}
	if err != nil {
		return fmt.Errorf("the results could not be fetched: %w", err)
	}
	entries, err := os.ReadDir(staging)
	for _, e := range entries {
		err = errors.Join(err, os.Rename(filepath.Join(staging, e.Name()), filepath.Join(dir, e.Name())))
	}
	return err
}

// checkEmpty keeps another host's files from replacing any here, and two jobs' from being mixed.
func checkEmpty(dir string) error {
	entries, err := os.ReadDir(dir)
	if len(entries) > 0 {
		return fmt.Errorf("%s is not empty; with --on, --out must name a new or empty folder", dir)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
