package jobfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/sdk/diloco"
)

const (
	maxWorkers  = 10_000
	maxSettings = 64 << 10 // they must fit in an environment variable
)

// Check returns the first thing that is wrong with j.
func (j Job) Check() error {
	w, d, t := j.Workers, j.Data, j.Train
	settings, settingsErr := json.Marshal(j.Executor)
	strategy, strategyErr := json.Marshal(j.Strategy)
	_, _, knownCodec := diloco.OuterDefaults(t.Codec)
	aim, aimErr := url.Parse(j.Metrics.AimURL)
	command, _ := j.Executor["command"].([]any)
	labelsErr := network.CheckLabels(w.Require)
	within := func(x, low, high float64) bool { return x >= low && x <= high }

	for _, rule := range []struct {
		holds bool
		text  string
	}{
		{j.Kind != "", `kind is missing; set it to "train", "run" or "serve"`},
		{slices.Contains([]string{KindTrain, KindRun, KindServe}, j.Kind), fmt.Sprintf(`kind is %q; it must be "train", "run" or "serve"`, j.Kind)},
		{j.Name != "" && len(j.Name) <= 200, "name must have 1 to 200 bytes"},
		{w.Executor != "" && len(w.Executor) <= 200, `workers.executor is missing; name one, such as "mlp" or "process"`},
		{w.Count >= 1 && w.Count <= maxWorkers, fmt.Sprintf("workers.count is %d; it must be from 1 to %d", w.Count, maxWorkers)},
		{w.Min >= 1 && w.Min <= w.Count, fmt.Sprintf("workers.min is %d; it must be from 1 to workers.count, which is %d", w.Min, w.Count)},
		{within(w.CPU, 0.001, 1e6), "workers.cpu must be a number of cores, from 0.001"},
		{w.Memory.Bytes >= 1<<20, `workers.memory must be at least "1MiB"`},
		{w.GPU >= 0 && w.GPU <= 1024, "workers.gpu must be from 0 to 1024"},
		{within(w.Bid, 0, 1e15), "workers.bid must be a price, from 0"},
		{w.MaxPrice == nil || within(*w.MaxPrice, w.Bid, 1e15), "workers.max_price must be at least workers.bid, since no worker asks less than the bid"},
		{w.Strategy != "", `workers.strategy is empty; name one, such as "cheapest"`},
		{labelsErr == nil, fmt.Sprint("workers.require: ", labelsErr)},
		{w.Retries >= 0, "workers.retries must be 0 or more"},
		{w.Patience.Duration >= 0 && w.Patience.Duration <= 24*time.Hour, `workers.patience must be from "0s" to "24h"`},
		{settingsErr == nil, "[executor] holds nan or inf, which cannot be sent; use a finite number"},
		{len(settings) <= maxSettings, fmt.Sprintf("[executor] is %d bytes, and the limit is %d; put the bulk in a file and list it under files", len(settings), maxSettings)},
		{strategyErr == nil && len(strategy) <= maxSettings, fmt.Sprintf("[strategy] must hold finite numbers, and at most %d bytes", maxSettings)},
		{w.Executor != "process" || len(command) > 0, `the executor "process" needs executor.command as a list, such as ["sh", "job.sh"]`},

		{j.Kind != KindTrain || d.Dataset != "" || w.Executor != "mlp" && w.Executor != "causal-lm", "data.dataset is missing; a training job needs one, unless its script brings its own data"},
		{d.Private == "" || j.Kind == KindTrain && d.Dataset == "", "data.private is for a training job, in place of data.dataset"},
		{len(d.Private) <= 200 && !strings.ContainsAny(d.Private, `/\`), `data.private is the name under which workers grant a folder, such as "scans", and not a path`},
		{!d.DropLast || j.Kind == KindTrain, "data.drop_last is for a training job"},
		{j.Kind != KindServe || d.Dataset == "", "a serve job reads no dataset; remove data.dataset"},
		{d.Split == "train" || d.Split == "test" && j.Kind == KindRun, `data.split must be "train", or "test" in a run job`},
		{d.BatchSize >= 1 && d.BatchSize <= 1<<24, "data.batch_size must be from 1 to 16777216"},
		{d.Epochs >= 1 && d.Epochs <= 1_000_000, "data.epochs must be from 1 to 1000000"},

		{knownCodec, fmt.Sprintf(`train.codec is %q; it must be "none", "bf16", "int8", "int4" or "topk"`, t.Codec)},
		{slices.Contains([]string{"mean", "median", "trimmed-mean"}, t.Aggregation), fmt.Sprintf(`train.aggregation is %q; it must be "mean", "median" or "trimmed-mean"`, t.Aggregation)},
		{t.Codec != "topk" || t.Aggregation == "mean", `train.codec "topk" needs train.aggregation "mean", since the median of sparse updates is nearly all zeros`},
		{t.Fragments >= 1 && t.Fragments <= 256, "train.fragments must be from 1 to 256"},
		{t.SamplesPerRound >= int64(t.Fragments) && t.SamplesPerRound <= 1<<40, "train.samples_per_round must be at least 1 for each fragment, and at most 2^40"},
		{t.Overlap >= 0 && t.Overlap < t.Fragments, "train.overlap must be 0 or more, and below train.fragments"},
		{t.Aggregators >= 1 && t.Aggregators <= 256, "train.aggregators must be from 1 to 256"},
		{t.AggregatorMemory.Bytes >= 1<<20, `train.aggregator_memory must be at least "1MiB"`},
		{t.OuterRate > 0 && t.OuterRate <= 100, "train.outer_rate must be above 0, and at most 100"},
		{t.OuterMomentum >= 0 && t.OuterMomentum < 1, "train.outer_momentum must be 0 or more, and below 1"},
		{t.Trim >= 0 && t.Trim < 0.5, "train.trim must be 0 or more, and below 0.5"},
		{within(t.ClipNorm, 0, 1e30), "train.clip_norm must be 0 or more"},
		{t.Quorum > 0 && t.Quorum <= 1, "train.quorum must be above 0, and at most 1"},
		{t.Grace.Duration >= time.Millisecond && t.Grace.Duration <= 24*time.Hour, `train.grace must be from "1ms" to "24h"`},
		{t.Stall.Duration >= time.Second, `train.stall must be at least "1s"`},
		{t.EvaluateEvery >= 0 && t.EvaluateEvery <= 1<<30, "train.evaluate_every must be a number of rounds, from 0"},

		{j.Metrics.AimURL == "" || aimErr == nil && aim.Host != "" && (aim.Scheme == "http" || aim.Scheme == "https"), `metrics.aim_url must be a URL such as "http://127.0.0.1:53800"`},
	} {
		if !rule.holds {
			return errors.New(rule.text)
		}
	}
	return j.Serve.check()
}
