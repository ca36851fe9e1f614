// Package remote lets a member hand jobs to another host's scheduler, and follow
// them from afar.
//
// Files are pulled, like all bulk data. A submitter offers its job's files for as
// long as its call lasts. For results it opens a ticket, and the scheduler calls
// back to have them fetched. So neither side keeps anything beyond a call.
package remote

import (
	"encoding/json"
	"io/fs"
	"os"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/control"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/core/rpc"
	"github.com/hypha-host/hypha/host/internal/core/transfer"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// What submitters ask of a scheduler.
var (
	submit = rpc.Method[submission, jobs.View]{Name: "job.submit", From: network.Scheduler}
	list   = rpc.Method[control.None, []jobs.View]{Name: "job.list", From: network.Scheduler}
	act    = rpc.Method[action, jobs.View]{Name: "job.act", From: network.Scheduler}
	logs   = rpc.Method[reading, scheduler.Page]{Name: "job.logs", From: network.Scheduler}
	export = rpc.Method[request, train.Exported]{Name: "job.export", From: network.Scheduler}
)

// take has a submitter fetch what it has asked to export.
var take = rpc.Method[parcel, control.None]{Name: "job.take", From: network.Scheduler}

type submission struct {
	Job     json.RawMessage  `json:"job"`
	Revises string           `json:"revises,omitempty"`
	Warrant json.RawMessage  `json:"warrant"`
	Ticket  string           `json:"ticket"` // the scope of its files
	Files   []control.File   `json:"files,omitempty"`
	Folders []control.Folder `json:"folders,omitempty"`
	Notes   []string         `json:"notes,omitempty"`
}

type action struct {
	Verb string `json:"verb"` // one of jobs.Verbs
	ID   string `json:"id"`
}

type reading struct {
	ID     string `json:"id"`
	Offset int64  `json:"offset"`
}

type request struct {
	ID     string `json:"id"`
	Best   string `json:"best,omitempty"`
	Ticket string `json:"ticket"`
}

type parcel struct {
	Ticket  string      `json:"ticket"`
	Archive bridge.Blob `json:"archive"`
}

// Config is the parts of the host that a Desk uses.
type Config struct {
	Dir        string   // for scratch; emptied at the start
	Submitters []string // names or ids
	MaySet     []string // which of GuardedKeys they may

	Scheduler *scheduler.Scheduler
	Network   *network.Network
	Calls     *rpc.Endpoint
	Transfer  *transfer.Service
}

// A Desk is both sides: it serves submitters, and its Client is one.
type Desk struct {
	Config
	offers  sync.Map // by ticket: the paths of files, by digest
	tickets sync.Map // by ticket: the func(bridge.Blob) error that takes a parcel
}

// A ticket is a secret that holds for one peer, during one call.
type ticket struct {
	peer   peer.ID
	secret string
}

// Start begins to serve submitters.
func Start(c Config) (*Desk, error) {
	d := &Desk{Config: c}
	submit.Handle(c.Calls, admitted(d, d.submit))
	list.Handle(c.Calls, admitted(d, d.list))
	act.Handle(c.Calls, admitted(d, d.act))
	logs.Handle(c.Calls, admitted(d, d.logs))
	export.Handle(c.Calls, admitted(d, d.export))
	take.Handle(c.Calls, d.take)
	return d, os.RemoveAll(c.Dir)
}

// Open opens a file that is on offer to a peer.
func (d *Desk) Open(to peer.ID, scope, digest string) (*os.File, error) {
	offer, _ := d.offers.Load(ticket{to, scope})
	if paths, _ := offer.(map[string]string); paths[digest] != "" {
		return os.Open(paths[digest])
	}
	return nil, fs.ErrNotExist
}

func (d *Desk) offer(t ticket, paths map[string]string) (withdraw func()) {
	d.offers.Store(t, paths)
	return func() { d.offers.Delete(t) }
}

func hashFile(path string) (b bridge.Blob, err error) {
	f, err := os.Open(path)
	if err != nil {
		return b, err
	}
	defer f.Close()
	b.Digest, b.Size, err = transfer.Hash(f)
	return b, err
}
