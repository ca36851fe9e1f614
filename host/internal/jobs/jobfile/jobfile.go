// Package jobfile reads and checks the description of a job.
package jobfile

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/base/textfile"
	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
	"github.com/hypha-host/hypha/host/internal/core/auction"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/diloco"
)

// The kinds of job.
const (
	KindTrain = "train"
	KindRun   = "run"
	KindServe = "serve"
)

// A Job is a job file, with its defaults filled in.
type Job struct {
	Name     string   `toml:"name" json:"name"`
	Kind     string   `toml:"kind" json:"kind"`
	Files    []string `toml:"files" json:"files,omitempty"`
	Workers  Workers  `toml:"workers" json:"workers"`
	Executor Settings `toml:"executor" json:"executor,omitempty"`
	Strategy Settings `toml:"strategy" json:"strategy,omitempty"`
	Data     Data     `toml:"data" json:"data"`
	Train    Train    `toml:"train" json:"train"`
	Serve    Serve    `toml:"serve" json:"serve"`
	Metrics  Metrics  `toml:"metrics" json:"metrics"`

	// Dir holds File, and is the folder that paths are relative to.
	Dir  string `toml:"-" json:"dir"`
	File string `toml:"-" json:"file"`
}

// Workers says what to lease.
type Workers struct {
	Executor  string            `toml:"executor" json:"executor"`
	Count     int               `toml:"count" json:"count"`
	Min       int               `toml:"min" json:"min"`
	CPU       float64           `toml:"cpu" json:"cpu"`
	Memory    tomlfile.Size     `toml:"memory" json:"memory"`
	GPU       int               `toml:"gpu" json:"gpu"`
	GPUMemory tomlfile.Size     `toml:"gpu_memory" json:"gpu_memory"`
	Bid       float64           `toml:"bid" json:"bid"`
	MaxPrice  *float64          `toml:"max_price" json:"max_price,omitempty"`
	Strategy  string            `toml:"strategy" json:"strategy"`
	Retries   int               `toml:"retries" json:"retries"`
	Patience  tomlfile.Duration `toml:"patience" json:"patience,omitzero"`
	Require   map[string]string `toml:"require" json:"require,omitempty"`
}

// Data says what to work through.
type Data struct {
	Dataset   string `toml:"dataset" json:"dataset,omitempty"`
	Digest    string `toml:"digest" json:"digest,omitempty"`
	Split     string `toml:"split" json:"split"`
	BatchSize int64  `toml:"batch_size" json:"batch_size"`
	Epochs    int    `toml:"epochs" json:"epochs"`
	Seed      uint32 `toml:"seed" json:"seed"`
	Private   string `toml:"private" json:"private,omitempty"`
	DropLast  bool   `toml:"drop_last" json:"drop_last,omitempty"`
}

// Train says how trainers work together.
type Train struct {
	SamplesPerRound  int64             `toml:"samples_per_round" json:"samples_per_round"`
	OuterRate        float64           `toml:"outer_rate" json:"outer_rate"`
	OuterMomentum    float64           `toml:"outer_momentum" json:"outer_momentum"`
	Codec            string            `toml:"codec" json:"codec"`
	Aggregation      string            `toml:"aggregation" json:"aggregation"`
	Trim             float64           `toml:"trim" json:"trim"`
	ClipNorm         float64           `toml:"clip_norm" json:"clip_norm"`
	Fragments        int               `toml:"fragments" json:"fragments"`
	Overlap          int               `toml:"overlap" json:"overlap"`
	Aggregators      int               `toml:"aggregators" json:"aggregators"`
	AggregatorMemory tomlfile.Size     `toml:"aggregator_memory" json:"aggregator_memory"`
	Quorum           float64           `toml:"quorum" json:"quorum"`
	Grace            tomlfile.Duration `toml:"grace" json:"grace"`
	Stall            tomlfile.Duration `toml:"stall" json:"stall"`
	EvaluateEvery    int               `toml:"evaluate_every" json:"evaluate_every"`
	CheckpointEvery  tomlfile.Duration `toml:"checkpoint_every" json:"checkpoint_every"`
	SitesAggregate   bool              `toml:"sites_aggregate" json:"sites_aggregate,omitempty"`

	// Auto is not in the file, and is empty for a job that the first release stored.
	Auto Auto `toml:"-" json:"auto,omitzero"`
}

// Auto says which settings a job leaves to its run. Train has those to start with.
type Auto struct {
	Length      bool `json:"length,omitempty"`
	Outer       bool `json:"outer,omitempty"`
	Aggregators bool `json:"aggregators,omitempty"`
	Stall       bool `json:"stall,omitempty"`
}

// Metrics says who else hears of a job's metrics.
type Metrics struct {
	AimURL string `toml:"aim_url" json:"aim_url,omitempty"`
}

// Load reads the job file at path. If local is above 0, the job is fitted to a
// private network of that many workers. Each KEY=VALUE of changes counts as
// written in the file, so the defaults that follow from a key follow its change.
func Load(path string, local int, changes ...string) (Job, error) {
	text, err := textfile.Read(path, tomlfile.MaxSize)
	if err == nil && len(changes) > 0 {
		text, err = tomlfile.Override(path, text, new(Job), envAsText(changes))
	}
	if err != nil {
		return Job{}, err
	}
	return Parse(path, text, local)
}

var unquotedEnv = regexp.MustCompile(`^(\s*(?i:executor)\.env\.\w+\s*=)\s*([^"'\s][^'\n]*)$`)

// envAsText quotes the values of variables, or 3.10 would reach a program as 3.1.
func envAsText(changes []string) (quoted []string) {
	for _, change := range changes {
		quoted = append(quoted, unquotedEnv.ReplaceAllString(change, "$1'$2'"))
	}
	return quoted
}

// Parse is Load for the text of a file.
func Parse(path string, text []byte, local int) (Job, error) {
	job := defaults()
	set, err := tomlfile.Decode(path, text, &job)
	if err != nil {
		return Job{}, err
	}
	return job.complete(path, set, local)
}

func defaults() Job {
	return Job{
		Workers: Workers{CPU: 1, Memory: tomlfile.Size{Bytes: 512 << 20}, Strategy: "cheapest", Retries: 2, Patience: tomlfile.Duration{Duration: 2 * time.Minute}},
		Data:    Data{Split: "train", BatchSize: 64, Epochs: 1},
		Train: Train{
			Codec: "none", Aggregation: "mean", Trim: 0.2, Fragments: 1, Aggregators: 1, Quorum: 0.5,
			Grace:           tomlfile.Duration{Duration: 2 * time.Second},
			Stall:           tomlfile.Duration{Duration: 30 * time.Minute},
			CheckpointEvery: tomlfile.Duration{Duration: 2 * time.Second},
		},
	}
}

// complete fills in the defaults that depend on other keys.
func (j Job) complete(path string, set map[string]any, local int) (Job, error) {
	unset := func(table, key string) bool {
		keys, _ := set[table].(map[string]any)
		return keys[key] == nil
	}
	var err error
	if j.Dir, err = filepath.Abs(filepath.Dir(path)); err != nil {
		return Job{}, err
	}
	j.File = filepath.Base(path)
	j.Name = cmp.Or(j.Name, strings.TrimSuffix(j.File, filepath.Ext(path)))

	j.Files = append(j.Files, j.impliedFiles()...)
	w, t := &j.Workers, &j.Train
	if unset("workers", "count") {
		w.Count = max(local, w.Min, 1)
	}
	if unset("train", "samples_per_round") {
		t.SamplesPerRound = 50 * j.Data.BatchSize * int64(w.Count)
	}
	if unset("workers", "min") {
		w.Min = w.Count
	}
	rate, momentum, _ := diloco.OuterDefaults(t.Codec)
	if unset("train", "outer_rate") {
		t.OuterRate = rate
	}
	if unset("train", "outer_momentum") {
		t.OuterMomentum = momentum
	}
	t.Auto = Auto{
		Length: unset("train", "samples_per_round"), Outer: unset("train", "outer_rate") && unset("train", "outer_momentum"),
		Aggregators: unset("train", "aggregators"), Stall: unset("train", "stall"),
	}
	if unset("train", "overlap") {
		t.Overlap = min(1, t.Fragments-1)
	}
	if unset("train", "aggregator_memory") {
		t.AggregatorMemory = w.Memory
	}
	if err := j.Check(); err != nil {
		return Job{}, fmt.Errorf("%s: %w", path, err)
	}
	if local > 0 {
		if w.Min > local && !unset("workers", "min") {
			return Job{}, fmt.Errorf("%s: workers.min is %d, so --local %d is too few; raise one or lower the other", path, w.Min, local)
		}
		w.Count, w.Min = min(w.Count, local), min(w.Min, local)
	}
	return j, nil
}

// impliedFiles are those that the executor "python" is told to read. An operator's
// executor of that name may mean something else by the keys, so they need not exist.
func (j Job) impliedFiles() (files []string) {
	for _, key := range []string{"script", "requirements"} {
		if name, _ := j.Executor[key].(string); j.Workers.Executor == "python" && name != "" && !slices.Contains(j.Files, name) {
			if info, err := os.Stat(j.Path(name)); err == nil && info.Mode().IsRegular() {
				files = append(files, name)
			}
		}
	}
	return files
}

// Spreads reports whether the trainers' hosts may be made aggregators. A job that
// guards against its trainers does not trust them with that.
func (j Job) Spreads() bool {
	return j.Train.Auto.Aggregators && j.Train.Aggregation == "mean" && j.Train.ClipNorm == 0 && (j.Data.Private == "" || j.Train.SitesAggregate)
}

// Role returns what the job's workers do, aggregators apart.
func (j Job) Role() sdk.Role {
	switch j.Kind {
	case KindTrain:
		return sdk.RoleTrainer
	case KindServe:
		return sdk.RoleReplica
	}
	return sdk.RoleTask
}

// Resources returns what the job asks of a worker in that role.
func (j Job) Resources(role sdk.Role) sdk.Resources {
	w := j.Workers
	if role == sdk.RoleAggregator {
		return sdk.Resources{CPU: min(0.1, w.CPU), Memory: j.Train.AggregatorMemory.Bytes}
	}
	return sdk.Resources{CPU: w.CPU, Memory: w.Memory.Bytes, GPU: w.GPU, GPUMemory: w.GPUMemory.Bytes}
}

// Need returns what to ask of an auction, for from least to count workers in a role.
func (j Job) Need(role sdk.Role, least, count int) auction.Need {
	need := auction.Need{
		Part: auction.Part{Role: role, Executor: j.Workers.Executor, Resources: j.Resources(role), Bid: j.Workers.Bid},
		Min:  least, Count: count, MaxPrice: *cmp.Or(j.Workers.MaxPrice, &auction.NoLimit), Require: j.Workers.Require,
	}
	if role != sdk.RoleAggregator || !j.Train.SitesAggregate {
		need.Private = j.Data.Private
	}
	if role == sdk.RoleAggregator {
		need.Executor, need.Advice = "aggregate", "Add workers, or lower train.aggregator_memory or train.aggregators"
		if need.Private != "" {
			need.Advice = "Add a worker that is not a site, or set train.sites_aggregate = true"
		}
	}
	return need
}

// Path resolves a path that the job file gives.
func (j Job) Path(written string) string {
	written = tomlfile.ExpandHome(strings.ReplaceAll(written, `\`, "/"))
	if filepath.IsAbs(written) {
		return written
	}
	return filepath.Join(j.Dir, written)
}
