package bridge

import "encoding/json"

// Training is level-triggered. The scheduler keeps one Order for each task,
// which says all that the task should be doing, and the task keeps one Report,
// which says all that it has done. Only the newest of each matters, so a lost,
// repeated or overtaken message needs no special case.
//
// Work advances in turns, numbered from 0. Turn t exchanges fragment
// t % Fragments, so a round is Fragments turns. The global weights are at
// version v once turns 0 to v-1 have been applied. Each fragment is cut into
// Stripes stripes, and aggregator s owns stripe s of every fragment.

// Level is what this package describes. A task reports the level that it
// speaks, and is sent no field marked "level 2" unless that is 2 or more. Tasks of
// the first release report none.
const Level = 2

// A Blob is a file that a peer of the job holds. Its content is the business
// of the tasks; hosts only move it and check its digest.
type Blob struct {
	Digest  string   `json:"digest"` // BLAKE3-256, in hex
	Size    int64    `json:"size"`
	Peers   []string `json:"peers,omitempty"`   // who holds it
	Dataset bool     `json:"dataset,omitempty"` // it is a slice of the job's dataset
}

// Training is the part of an order that never changes, but for Stripes, and for
// Codec between "topk" and "topk/2". For a task of level 2, those may change
// whenever it holds no turn.
type Training struct {
	Seed          uint64  `json:"seed"` // below 2^53
	BatchSize     int64   `json:"batch_size"`
	Samples       int64   `json:"samples"` // in the whole run
	Fragments     int     `json:"fragments"`
	Stripes       int     `json:"stripes"`
	Codec         string  `json:"codec"`
	Aggregation   string  `json:"aggregation"`
	Trim          float64 `json:"trim"` // the part that trimmed-mean drops at each end
	OuterRate     float64 `json:"outer_rate"`
	OuterMomentum float64 `json:"outer_momentum"`
	Data          Data    `json:"data"`
	// Own says that the job has no dataset. Trainers report OwnData, and BatchSize
	// and Samples follow that. Each epoch is then one slice, without a blob.
	Own bool `json:"own,omitempty"`
}

// Data describes the rows of a job's dataset.
type Data struct {
	Kind    string   `json:"kind,omitempty"` // "text" if each row is a run of bytes or tokens
	Classes []string `json:"classes,omitempty"`
	Tensors []Tensor `json:"tensors"`
	// Recipe, if the data was a table, says how a raw row becomes "inputs".
	Recipe json.RawMessage `json:"recipe,omitempty"`
}

// Tensor describes one tensor of a row.
type Tensor struct {
	Name  string `json:"name"`
	DType string `json:"dtype"`
	Shape []int  `json:"shape"`
}

// An Order is what the scheduler wants of a task now.
type Order struct {
	// Generation changes when the job returns to a checkpoint. A task then
	// forgets its weights and all that it reported, and loads Start.
	Generation int      `json:"generation"`
	Training   Training `json:"training"`
	Level      int      `json:"level,omitempty"` // the scheduler's

	// Base is nil until the job has its first weights.
	Base *Base `json:"base,omitempty"`
	// Start is set while the task must load weights: load it unless you hold
	// this generation at Start.Version or later.
	Start *Start `json:"start,omitempty"`
	// Keep, at level 2, lets a task that holds exactly those weights carry them
	// into this generation. An aggregator must also have the same stripe.
	Keep *Held `json:"keep,omitempty"`

	Trainer    *TrainerOrder    `json:"trainer,omitempty"`
	Aggregator *AggregatorOrder `json:"aggregator,omitempty"`
}

// Held names one version of the global weights.
type Held struct {
	Generation int `json:"generation"`
	Version    int `json:"version"`
}

// Base is the model as it was first, at version 0.
type Base struct {
	Weights Blob  `json:"weights"`          // all that is exchanged, and the model's layout
	Frozen  *Blob `json:"frozen,omitempty"` // tensors that never change; aggregators skip it
	// Layout, at level 2, is the start of Weights, up to the end of its header.
	// With it, a task that loads stripes needs no more of Weights.
	Layout *Blob `json:"layout,omitempty"`
	// Export says how the weights become the user's model without a trainer. Only
	// the scheduler fetches it.
	Export *Blob `json:"export,omitempty"`
}

// Start names weights to load. They are the base's if Stripes is empty.
type Start struct {
	Version int      `json:"version"`
	Stripes []Stripe `json:"stripes,omitempty"`
}

// A Stripe is what one aggregator held at one version.
type Stripe struct {
	Weights Blob `json:"weights"`
	State   Blob `json:"state"` // momentum and residual; trainers skip it. At level 2, an empty one stands for zeros
}

// TrainerOrder is a trainer's part of an Order.
type TrainerOrder struct {
	// Seed asks for the trainer's own weights, as Report.Trainer.Base.
	Seed bool `json:"seed,omitempty"`

	// Stint changes when the trainer's unaccepted work is written off, because
	// it was late or refused. The trainer then abandons its turns, returns to
	// the global weights, clears its residual and reports the new stint.
	Stint int `json:"stint"`

	// Turns are the open turns that the trainer has a part in, consecutive and
	// in order. It does each once. A turn may stay listed after it is sent.
	Turns []Turn `json:"turns,omitempty"`

	// Updates are the closed turns from the trainer's last known version (or
	// Start's) on, in order. It applies them as soon as it can, in a turn or not.
	Updates []Update `json:"updates,omitempty"`

	Evaluate *Evaluation `json:"evaluate,omitempty"`

	// Cut, at level 2, asks for the global weights at that version as stripes, for
	// whoever has lost theirs. They stay published for as long as it is set.
	Cut *Held `json:"cut,omitempty"`

	// Done says that the run is over, or that the trainer is excused: exit 0.
	Done bool `json:"done,omitempty"`
}

// A Turn is a trainer's share of the work before one exchange. It trains on
// the first Samples rows of Ranges and sends the delta of the turn's fragment,
// even if Samples is 0. Until then a newer order may change Samples, append to
// Ranges or lengthen the last of them. A trainer that is already past Samples
// stops, and reports what it did.
type Turn struct {
	Number  int     `json:"number"`
	Needs   int     `json:"needs"` // the version to hold before starting
	Samples int64   `json:"samples"`
	Ranges  []Range `json:"ranges,omitempty"`
	Before  int64   `json:"before"` // samples in the run before this turn, over all trainers
	Total   int64   `json:"total"`  // samples in this turn, over all trainers
	// Last, at level 2, says that no rows are left but those that trainers hold.
	// They learn those before they send this turn.
	Last bool `json:"last,omitempty"`
}

// A Range is rows Start to End-1 of a slice, in the order to which the run's
// seed, the epoch and the slice's number shuffle them.
type Range struct {
	Epoch int   `json:"epoch"`
	Slice int   `json:"slice"`
	Start int64 `json:"start"`
	End   int64 `json:"end"`
	Blob  Blob  `json:"blob"`
}

// An Update takes the global weights from version Turn to Turn+1.
type Update struct {
	Turn    int    `json:"turn"`
	Stripes []Blob `json:"stripes"`
}

// An Evaluation asks for the global weights to be scored, between turns, once
// for each ID, at Version or later. An empty Slices has no score.
type Evaluation struct {
	ID      int    `json:"id"`
	Version int    `json:"version"`
	Slices  []Blob `json:"slices,omitempty"`
	// Final also asks for the model as files for the user, "model.safetensors"
	// or "adapter_model.safetensors" among them.
	Final bool `json:"final,omitempty"`
	// Mirror, at level 2, asks only for that file, without the script's
	// own export, so that the scheduler can fetch it from several trainers.
	Mirror bool `json:"mirror,omitempty"`
}

// AggregatorOrder is an aggregator's part of an Order.
type AggregatorOrder struct {
	Stripe int `json:"stripe"`

	// Deltas are to be fetched, side by side, and summarised. One that leaves
	// the list is dropped, mid-transfer or not. Those of Steps stay listed.
	Deltas []Delta `json:"deltas,omitempty"`

	// Steps are the closed turns to apply, in order, each once.
	Steps []Step `json:"steps,omitempty"`

	// Save asks for a Stripe at that version, before any later step. The
	// aggregator is never past it. 0 asks for nothing.
	Save int `json:"save,omitempty"`

	// KeepFrom lets go of updates of earlier turns and saves of earlier versions.
	KeepFrom int `json:"keep_from"`

	Done bool `json:"done,omitempty"`
}

// A Delta is one stripe of what one trainer sent in one turn.
type Delta struct {
	ID   string `json:"id"` // unique in the job
	Turn int    `json:"turn"`
	Blob Blob   `json:"blob"`
}

// A Step names the deltas that count in a turn. With none, the weights and the
// momentum stay as they are, and there is an update all the same.
type Step struct {
	Turn     int        `json:"turn"`
	Accepted []Accepted `json:"accepted,omitempty"`
	// Outer, at level 2, replaces the run's outer settings for this step.
	Outer *Outer `json:"outer,omitempty"`
}

// Outer is the settings of the outer optimizer.
type Outer struct {
	Rate     float64 `json:"rate"`
	Momentum float64 `json:"momentum"`

	// These adapt the step to each block of weights, and suit only an aggregation by the mean.
	BlockMomentum float64 `json:"block_momentum,omitempty"` // the most to which it rises where the deltas disagree
	Agreement     float64 `json:"agreement,omitempty"`      // the whole model's; a block that agrees more is damped
}

// Accepted is a delta's place in a Step.
type Accepted struct {
	ID      string  `json:"id"`
	Samples int64   `json:"samples"` // its weight, above 0
	Scale   float64 `json:"scale"`   // multiplies it first; below 1 if it was clipped
}

// A Report is all that a task has to tell the scheduler now.
type Report struct {
	Generation int `json:"generation"`
	// Version is that of the global weights that the task holds, or -1 if it
	// holds none or found them to differ from the aggregators'.
	Version int `json:"version"`
	Level   int `json:"level,omitempty"`

	Trainer    *TrainerReport    `json:"trainer,omitempty"`
	Aggregator *AggregatorReport `json:"aggregator,omitempty"`
}

// TrainerReport is a trainer's part of a Report. A trainer sends its first as
// soon as its model is built, another at every change, and while it trains one
// every 50 to 150 ms, or after each batch if they take longer.
type TrainerReport struct {
	Base  *Base `json:"base,omitempty"`
	Stint int   `json:"stint"`

	Turn int     `json:"turn"` // the one in hand, or the last one sent; -1 at first
	Done int64   `json:"done"` // samples trained in it
	Rate float64 `json:"rate"` // samples a second of late, without waiting; 0 if unknown

	// Busy is the seconds spent on batches since the task began.
	Busy float64 `json:"busy"`

	// Sent lists the turns of this stint that were sent and are still in the order.
	Sent []Sent `json:"sent,omitempty"`

	// Evaluated is the result of the last evaluation.
	Evaluated *Evaluated `json:"evaluated,omitempty"`

	Scored   int64  `json:"scored,omitempty"`   // test rows since the task began
	Unscored bool   `json:"unscored,omitempty"` // its model has no way to score, so it needs no test rows
	Cut      *Start `json:"cut,omitempty"`      // answers TrainerOrder.Cut

	Own    *OwnData `json:"own,omitempty"`
	Spent  bool     `json:"spent,omitempty"`  // it has ended its loop for a Last turn, and can take no more rows
	Finish bool     `json:"finish,omitempty"` // its script wants the whole run to end now, as a success
}

// OwnData describes the rows that a trainer has brought.
type OwnData struct {
	Rows      int64  `json:"rows"`
	BatchSize int64  `json:"batch_size"`
	DropLast  bool   `json:"drop_last,omitempty"`
	Epochs    int    `json:"epochs,omitempty"` // if its script decides that
	Limit     int64  `json:"limit,omitempty"`  // ends the run after that many samples
	Digest    string `json:"digest,omitempty"` // of which rows they are, as far as it can tell
}

// Sent is a finished turn.
type Sent struct {
	Turn    int                `json:"turn"`
	Samples int64              `json:"samples"` // it trained on this many first rows of the turn's Ranges
	Stripes []Blob             `json:"stripes"`
	Metrics map[string]float64 `json:"metrics,omitempty"` // finite means over those samples, such as "loss"

	// Held, at level 2, is how many of the last rows that it has taken in this stint
	// are not in its weights yet. They count with a later turn.
	Held      int64    `json:"held,omitempty"`
	NotFinite []string `json:"not_finite,omitempty"` // the metrics that are left out
	Lost      int64    `json:"lost,omitempty"`       // how many of the turn's last losses were not finite
}

// Evaluated answers an Evaluation.
type Evaluated struct {
	ID      int                `json:"id"`
	Version int                `json:"version"`
	Metrics map[string]float64 `json:"metrics,omitempty"` // finite; the scheduler puts "test_" before each name
	Files   map[string]Blob    `json:"files,omitempty"`   // by relative path

	Rows      int64    `json:"rows,omitempty"`       // that were scored
	NotFinite []string `json:"not_finite,omitempty"` // the metrics that are left out
}

// AggregatorReport is an aggregator's part of a Report.
type AggregatorReport struct {
	Summaries []Summary `json:"summaries,omitempty"` // of the deltas still in the order
	Updates   []Stepped `json:"updates,omitempty"`   // from KeepFrom on
	Saved     *Saved    `json:"saved,omitempty"`     // the latest
}

// A Summary says what an aggregator found in a delta.
type Summary struct {
	ID          string  `json:"id"`
	SquaredNorm float64 `json:"squared_norm"`
	// Refusal says why the delta is unfit, naming the tensor where there is one.
	Refusal string `json:"refusal,omitempty"`
}

// Stepped is the result of a Step.
type Stepped struct {
	Turn int  `json:"turn"`
	Blob Blob `json:"blob"`
	// SquaredNorm is that of the merged delta, if the step had Outer.
	SquaredNorm float64 `json:"squared_norm,omitempty"`
}

// Saved answers AggregatorOrder.Save.
type Saved struct {
	Version int    `json:"version"`
	Stripe  Stripe `json:"stripe"`
}
