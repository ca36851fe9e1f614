// Package control is the conversation between a scheduler and its workers.
//
// It is level-triggered. A Renewal says all that the scheduler wants on a
// lease, and its answer, a Status, all that is there. Order and Report carry
// the same news sooner, and may be lost: the next renewal repairs that.
//
// Hosts of different releases talk to each other, so whatever a caller acts on
// is a field of the answer. An error's text is only for people.
package control

import (
	"encoding/json"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/auction"
	"github.com/hypha-host/hypha/host/internal/lease"
	"github.com/hypha-host/hypha/host/internal/network"
	"github.com/hypha-host/hypha/host/internal/rpc"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// None is the empty answer.
type None struct{}

// What schedulers ask of workers.
var (
	Renew   = rpc.Method[Renewal, Status]{Name: "lease.renew", From: network.Scheduler}
	Release = rpc.Method[Ref, None]{Name: "lease.release", From: network.Scheduler}
	Order   = rpc.Method[Ordered, None]{Name: "task.order", From: network.Scheduler}
)

// What workers tell schedulers, and each other.
var (
	Reply   = rpc.Method[auction.Reply, None]{Name: "auction.reply", From: network.Worker}
	Report  = rpc.Method[Status, None]{Name: "task.report", From: network.Worker}
	Log     = rpc.Method[Logged, None]{Name: "task.log", From: network.Worker}
	Peers   = rpc.Method[Ref, []bridge.Peer]{Name: "job.peers", From: network.Worker}
	Deliver = rpc.Method[Delivery, Receipt]{Name: "task.deliver", From: network.Worker}
)

// Decline tells a scheduler that a host's validators stopped its request. Any
// member may, since a gateway that does so hides all the workers behind it.
var Decline = rpc.Method[auction.Reply, None]{Name: "auction.decline", From: network.Member}

// TunnelProtocol carries a connection to a replica. The scheduler first writes
// the lease's id and a newline, and the worker answers with a zero byte once it
// has connected.
const TunnelProtocol = "/hypha/tunnel/1"

// A Ref names a lease, and fences off senders that no longer hold it.
type Ref struct {
	Job         string   `json:"job"`
	Lease       lease.ID `json:"lease"`
	Incarnation uint64   `json:"incarnation"`
}

// A Renewal accepts an offer or extends a lease.
type Renewal struct {
	Ref
	Role sdk.Role `json:"role"`
	// Task is what should run on the lease. A higher id replaces the task there.
	Task  *Task     `json:"task,omitempty"`
	Order *Numbered `json:"order,omitempty"`
}

// A Task is what a worker needs to start one.
type Task struct {
	ID int `json:"id"` // counts from 1 on each lease
	// Key is the job's secret. Whoever knows it may fetch the job's blobs.
	Key      string          `json:"key"`
	Settings json.RawMessage `json:"settings,omitempty"`
	Files    []File          `json:"files,omitempty"`

	Dataset       string `json:"dataset,omitempty"`
	DatasetDigest string `json:"dataset_digest,omitempty"`
	Input         *File  `json:"input,omitempty"`
	ReadyPath     string `json:"ready_path,omitempty"`
}

// The limits of Status.Outputs, which keep it within the size of a call.
const (
	MaxOutputs    = 4096
	MaxOutputPath = 512
)

// A File is a blob with a place in a folder.
type File struct {
	Path       string      `json:"path"`
	Executable bool        `json:"executable,omitempty"`
	Blob       bridge.Blob `json:"blob"`
}

// Numbered is a task's order. Workers pass it on without reading it.
type Numbered struct {
	Number uint64          `json:"number"`
	Order  json.RawMessage `json:"order"`
}

// Ordered brings a task its newest order.
type Ordered struct {
	Ref
	Task int `json:"task"`
	Numbered
}

// A Phase is a stage of a task's life.
type Phase string

// The phases, in order.
const (
	Starting Phase = "starting"
	Running  Phase = "running"
	Ready    Phase = "ready" // a replica that answers
	Exited   Phase = "exited"
)

// A Status is what is on a lease.
type Status struct {
	Ref
	Task   int    `json:"task,omitempty"`
	Number uint64 `json:"number"` // rises with every change to the task
	Phase  Phase  `json:"phase,omitempty"`
	Error  string `json:"error,omitempty"` // why it exited, unless it succeeded
	// Blameless says that it failed for want of its input, through no fault of
	// its own or the worker's.
	Blameless bool `json:"blameless,omitempty"`

	Report  json.RawMessage    `json:"report,omitempty"`
	Metrics map[string]float64 `json:"metrics,omitempty"`
	Outputs []File             `json:"outputs,omitempty"`

	Draining bool `json:"draining,omitempty"` // the worker wants to leave
	Gone     bool `json:"gone,omitempty"`     // it has ended the lease
	// Unknown says that the worker holds no such lease: it has expired, or the
	// worker has restarted.
	Unknown bool `json:"unknown,omitempty"`
}

// Logged is a run of a task's output. Offset counts the lines before it, so
// that a repeated call adds nothing.
type Logged struct {
	Ref
	Task   int    `json:"task"`
	Offset int    `json:"offset"`
	Lines  []Line `json:"lines"`
}

// A Line is one line of output, without its end.
type Line struct {
	Stderr bool   `json:"stderr,omitempty"`
	Text   string `json:"text"`
	// More says that the line was too long for one piece, and goes on in the next.
	More bool `json:"more,omitempty"`
}

// A Delivery asks a worker to fetch a file for its task in a job.
type Delivery struct {
	Key  string `json:"key"`
	File File   `json:"file"`
}

// A Receipt answers a Delivery.
type Receipt struct {
	NoTask bool `json:"no_task,omitempty"` // the worker runs none of that job, or none yet
}

// PeerIDs decodes the peers of a blob, and skips any that is malformed.
func PeerIDs(peers []string) (ids []peer.ID) {
	for _, text := range peers {
		if id, err := peer.Decode(text); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}
