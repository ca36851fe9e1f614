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
	"io/fs"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/host/internal/core/lease"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/core/rpc"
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
	Reply  = rpc.Method[auction.Reply, None]{Name: "auction.reply", From: network.Worker}
	Report = rpc.Method[Status, None]{Name: "task.report", From: network.Worker}
	Log    = rpc.Method[Logged, None]{Name: "task.log", From: network.Worker}
	Peers  = rpc.Method[Ref, []bridge.Peer]{Name: "job.peers", From: network.Worker}
	// Freed tells a scheduler that found the worker full that it has room again.
	Freed   = rpc.Method[None, None]{Name: "auction.freed", From: network.Worker}
	Deliver = rpc.Method[Delivery, Receipt]{Name: "task.deliver", From: network.Worker}
)

// Decline tells a scheduler that a host's validators stopped its request. Any
// member may, since a gateway that does so hides all the workers behind it.
var Decline = rpc.Method[auction.Reply, None]{Name: "auction.decline", From: network.Member}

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

	// Patience is how long the task should run on if the lease expires.
	Patience time.Duration `json:"patience,omitempty"`
	// Current is the scheduler's incarnation. A lease that it has taken back
	// after a restart keeps its Ref.
	Current uint64 `json:"current,omitempty"`
}

// A Task is what a worker needs to start one.
type Task struct {
	ID int `json:"id"` // counts from 1 on each lease
	// Key is the job's secret. Whoever knows it may fetch the job's blobs.
	Key      string          `json:"key"`
	Settings json.RawMessage `json:"settings,omitempty"`
	Files    []File          `json:"files,omitempty"`
	Folders  []Folder        `json:"folders,omitempty"` // each before those in it
	// Packs asks for the task's outputs, which may be Packed. A scheduler of the
	// first release never sets it, and takes those of sdk.RoleTask one by one.
	Packs bool `json:"packs,omitempty"`

	Dataset       string `json:"dataset,omitempty"`
	DatasetDigest string `json:"dataset_digest,omitempty"`
	Input         *File  `json:"input,omitempty"`
	ReadyPath     string `json:"ready_path,omitempty"`
	Private       string `json:"private,omitempty"` // the name of the worker's own folder that it reads
}

// The limits of Status.Outputs, which keep it within the size of a call.
const (
	MaxOutputs    = 4096
	MaxOutputPath = 512
)

// MaxPacked is as many files as a task may leave, and as many folders.
const MaxPacked = 100_000

// A Folder is one to make, though it may stay empty.
type Folder struct {
	Path string      `json:"path"`
	Mode fs.FileMode `json:"mode"`
}

// A File is a blob with a place in a folder.
type File struct {
	Path       string      `json:"path"`
	Executable bool        `json:"executable,omitempty"`
	Mode       fs.FileMode `json:"mode,omitempty"` // its permissions, if they are known
	// Packed makes it a tar archive of outputs, whose own Path means nothing. It comes first.
	Packed bool        `json:"packed,omitempty"`
	Blob   bridge.Blob `json:"blob"`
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

// Phases lists the phases in order. A task may skip some.
var Phases = []Phase{Starting, Running, Ready, Exited}

const (
	Starting Phase = "starting" // its files are being fetched; it has no process
	Running  Phase = "running"
	Ready    Phase = "ready"  // a replica that answers
	Exited   Phase = "exited" // its processes are gone, and its Error and Outputs final
)

// A Status is what is on a lease.
type Status struct {
	Ref
	Task   int    `json:"task,omitempty"`
	Number uint64 `json:"number"` // rises with every change to the task
	Phase  Phase  `json:"phase,omitempty"`
	Error  string `json:"error,omitempty"` // why it exited, unless it succeeded
	// Blameless says that it failed for want of something that it had to fetch,
	// through no fault of its own or the worker's.
	Blameless bool `json:"blameless,omitempty"`
	// Hopeless says that it would fail alike on any worker, however often it ran.
	Hopeless bool `json:"hopeless,omitempty"`

	Report  json.RawMessage    `json:"report,omitempty"`
	Metrics map[string]float64 `json:"metrics,omitempty"`
	Outputs []File             `json:"outputs,omitempty"`

	// With Task, these let a scheduler go on with a task that it has forgotten.
	Order uint64 `json:"order,omitempty"` // the number of its newest
	Input string `json:"input,omitempty"` // its path

	Moved   int64   `json:"moved,omitempty"`   // bytes that the task has downloaded
	Left    int64   `json:"left,omitempty"`    // of the downloads in hand
	Uplink  float64 `json:"uplink,omitempty"`  // bytes a second that the worker has been seen to send
	Relayed bool    `json:"relayed,omitempty"` // much of that went through a relay

	Prepared int64 `json:"prepared,omitempty"` // bytes in the folder that its executor is preparing
	Waited   int64 `json:"waited,omitempty"`   // rises while it waits for an evicted task to leave

	Draining bool `json:"draining,omitempty"` // the worker wants to leave
	Gone     bool `json:"gone,omitempty"`     // it has ended the lease
	// Evicted is why the worker ends this one lease, while it drains and after.
	Evicted string `json:"evicted,omitempty"`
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
	// Live are the lines that the task is redrawing, as they are now.
	Live []Line `json:"live,omitempty"`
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

// PeerID decodes the text of one. That of a malformed one reaches nobody.
func PeerID(text string) peer.ID {
	id, _ := peer.Decode(text)
	return id
}

// Pause is how long to hold back the next order or report after one of that
// size. They only ever replace each other, so this bounds each stream of large
// ones to 2 MB a second, without delaying a small job's.
func Pause(size int) time.Duration { return time.Duration(max(size-4096, 0)) * time.Microsecond / 2 }
