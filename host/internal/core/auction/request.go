// Package auction matches jobs with workers. A scheduler gossips a Request,
// each worker's Desk answers with a Reply, and the scheduler's Book settles
// them. Plugins advise both sides, and this package rechecks their advice. It
// does no I/O and reads no clock.
package auction

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/sdk"
)

const (
	// Gather is how long a worker collects competing requests.
	Gather = 50 * time.Millisecond
	// Window is how long a scheduler collects offers, unless late ones have
	// shown that its network is slower. It never waits past MaxWindow.
	Window    = 200 * time.Millisecond
	MaxWindow = 5 * time.Second

	// acceptance is how long an offer outlasts the window.
	acceptance     = 3 * time.Second
	maxRequestSize = 16 << 10
	maxName        = 256
	// maxAgain is for each role, and keeps a request well within its size.
	maxAgain = 400
)

// A Request asks workers for the parts of one job. The highest price that the
// job would pay is not in it.
type Request struct {
	ID          string   `json:"id"`
	Job         string   `json:"job"`
	Name        string   `json:"name"`
	Incarnation uint64   `json:"incarnation"`
	Addrs       []string `json:"addrs,omitempty"` // the scheduler's
	Parts       []Part   `json:"parts"`

	Window time.Duration `json:"window"`
	// Odds is the part of all workers that should answer, so that a large
	// network does not flood the scheduler.
	Odds float64 `json:"odds"`
	// Again invites some workers whatever the odds, by a hash of their ids.
	Again []uint32 `json:"again,omitempty"`
	// Explain asks for refusals as well as offers.
	Explain bool `json:"explain,omitempty"`
	// Warrant shows that the job is another scheduler's, which has handed it to the sender.
	Warrant json.RawMessage `json:"warrant,omitempty"`

	// The network vouches for these.
	Scheduler string `json:"-"` // the sender
	Submitter string `json:"-"` // who signed the warrant
	UserName  string `json:"-"` // if it counts for access
}

// A Part is one role that a job needs filled.
type Part struct {
	Role      sdk.Role      `json:"role"`
	Executor  string        `json:"executor"`
	Resources sdk.Resources `json:"resources"`
	Bid       float64       `json:"bid"`
	Disk      int64         `json:"disk,omitempty"` // the bytes of the files that its task starts with
	// Private names a folder that the worker must grant, or for an auxiliary role must not have.
	Private string `json:"private,omitempty"`
}

// ParseRequest decodes what the peer scheduler gossiped.
func ParseRequest(scheduler string, data []byte) (Request, error) {
	if len(data) > maxRequestSize {
		return Request{}, fmt.Errorf("work request is %d bytes; the limit is %d", len(data), maxRequestSize)
	}
	r := Request{Scheduler: scheduler}
	if err := json.Unmarshal(data, &r); err != nil {
		return Request{}, fmt.Errorf("work request: %w", err)
	}
	sound := named(r.ID) && named(r.Job) && len(r.Name) <= maxName && r.Window >= 0 && r.Window <= MaxWindow &&
		(len(r.Parts) == 1 || len(r.Parts) == 2 && r.Parts[0].Role != r.Parts[1].Role)
	for _, p := range r.Parts {
		sound = sound && named(string(p.Role)) && named(p.Executor) && p.Bid >= 0 && len(p.Private) <= maxName &&
			p.Resources.Covers(sdk.Resources{}) && p.Resources.Memory < 1<<60 && p.Resources.GPU < 1<<20
	}
	if !sound {
		return Request{}, errors.New("work request is malformed")
	}
	return r, nil
}

func named(s string) bool { return s != "" && len(s) <= maxName }

// User returns whose job it is, which is whom an owner's policy goes by.
func (r Request) User() string { return cmp.Or(r.Submitter, r.Scheduler) }

// Holder returns who would hold the leases.
func (r Request) Holder() lease.Holder {
	return lease.Holder{Peer: r.Scheduler, Incarnation: r.Incarnation}
}

// Invites reports whether worker is among those that should answer.
func (r Request) Invites(worker string) bool {
	return float64(tag(r.ID+worker))/(1<<32) < r.Odds || slices.Contains(r.Again, tag(worker))
}

func tag(s string) uint32 {
	sum := sha256.Sum256([]byte(s))
	return binary.BigEndian.Uint32(sum[:])
}

// ForPlugins returns the parts of r as arbiters and validators see them.
func (r Request) ForPlugins() []sdk.Request {
	out := make([]sdk.Request, len(r.Parts))
	for i, p := range r.Parts {
		out[i] = sdk.Request{
			ID: r.partID(p), Scheduler: r.User(), SchedulerName: r.UserName, Job: r.Name,
			Role: p.Role, Executor: p.Executor, Resources: p.Resources, Bid: p.Bid,
		}
	}
	return out
}

func (r Request) partID(p Part) string { return r.Scheduler + "/" + r.ID + "/" + string(p.Role) }

// A Reply is all that one worker has to say to one request.
type Reply struct {
	Request     string    `json:"request"`
	Incarnation uint64    `json:"incarnation"`
	Load        float64   `json:"load"`
	Offers      []Offer   `json:"offers,omitempty"`
	Refusals    []Refusal `json:"refusals,omitempty"`
	// HeedsPrivate is false from a host of the first release, which offers without reading Part.Private.
	HeedsPrivate bool    `json:"heeds_private,omitempty"`
	GPUModel     string  `json:"gpu_model,omitempty"` // of the devices on offer
	Uplink       float64 `json:"uplink,omitempty"`    // as in a task's status

	// Sender is the scheduler's own account of the worker.
	Sender sdk.Profile `json:"-"`
}

// An Offer holds resources for one role. Offers that share a lease exclude
// each other.
type Offer struct {
	Lease lease.ID `json:"lease"`
	lease.Terms
}

// Leases returns the leases that r's offers hold.
func (r Reply) Leases() []lease.ID {
	var ids []lease.ID
	for _, o := range r.Offers[:min(len(r.Offers), 2)] {
		ids = append(ids, o.Lease)
	}
	return slices.Compact(ids)
}

// A Refusal says why a worker makes no offer for a role. Reason completes the
// sentence "the worker ...".
type Refusal struct {
	Role   sdk.Role `json:"role"`
	Reason string   `json:"reason"`
}

func soundPrice(p float64) bool { return p >= 0 && !math.IsInf(p, 0) }
