package cli

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"time"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/admin"
	"github.com/hypha-host/hypha/host/internal/dataset"
	"github.com/hypha-host/hypha/host/internal/jobfile"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

const (
	maxLocal = 64
	// localState is the folder, within --out, of an unfinished local job.
	localState = ".hypha-unfinished"
	// localPatience outlasts the stopping of a task. No other worker will come.
	localPatience = 20 * time.Second
)

var unsafeInPath = regexp.MustCompile(`[^\pL\pN_-]+`)

// defaultOut makes a new folder for a job's results.
func defaultOut(name string) (string, error) {
	if err := os.MkdirAll("hypha-out", 0o777); err != nil {
		return "", fmt.Errorf("%w; name a folder for the results with --out", err)
	}
	stem := filepath.Join("hypha-out", fmt.Sprintf("%.40s", unsafeInPath.ReplaceAllString(name, "-")))
	for n := 1; ; n++ {
		dir := fmt.Sprintf("%s-%d", stem, n)
		if err := os.Mkdir(dir, 0o777); !errors.Is(err, os.ErrExist) {
			return dir, err
		}
	}
}

// runLocally runs a job on a private network. Its state stays in the output
// folder unless it succeeds, so that the same command can continue it.
func runLocally(cmd *cobra.Command, stock []sdk.Plugin, job jobfile.Job, workers int, out string) (view scheduler.View, err error) {
	cfg, err := loadConfig(cmd)
	if err != nil {
		return view, err
	}
	local, err := localNetwork(&cfg, &job, workers)
	if err != nil {
		return view, err
	}
	if out == "" {
		if out, err = defaultOut(job.Name); err != nil {
			return view, err
		}
	}
	if out, err = filepath.Abs(out); err != nil {
		return view, err
	}
	if err := os.MkdirAll(out, 0o777); err != nil {
		return view, fmt.Errorf("--out: %w", err)
	}
	cfg.StateDir, cfg.Stock, cfg.Logger = filepath.Join(out, localState), stock, newLogger(cmd, slog.LevelError)
	if os.Getenv("HYPHA_LOG_LEVEL") == "debug" {
		cfg.Logger = newLogger(cmd, slog.LevelDebug)
	}
	_, missing := os.Stat(cfg.StateDir)
	defer func() {
		if view.State == scheduler.Succeeded || view.ID == "" && missing != nil {
			err = errors.Join(err, os.RemoveAll(cfg.StateDir))
			_ = os.Remove(out) // only if it is empty
		} else if view.Samples > 0 && job.Kind != jobfile.KindServe {
			fmt.Fprintf(cmd.ErrOrStderr(), "To continue, run the same command with --out %s\n", clean(out))
		}
	}()

	h, err := host.StartLocal(cmd.Context(), cfg, local)
	if err != nil {
		return view, err
	}
	defer func() { err = errors.Join(err, h.Close()) }()
	var status admin.Status
	if admin.Call(cmd.Context(), cfg.StateDir, http.MethodGet, "/status", nil, &status) == nil && status.Dashboard != "" {
		fmt.Fprintln(cmd.ErrOrStderr(), "dashboard:", status.Dashboard)
	}
	since := time.Now()
	if err := admin.Call(cmd.Context(), cfg.StateDir, http.MethodPost, "/jobs", scheduler.Submission{Job: job, Out: out, Continue: true}, &view); err != nil {
		return view, err
	}
	f := newFollower(cmd, cfg.StateDir, view)
	f.since, f.giveUp = since, localPatience
	return f.follow()
}

// localNetwork sizes a network for job. It turns a dataset's path into a name,
// pinned to its content, so that changed data never continues an old run.
func localNetwork(cfg *host.Config, job *jobfile.Job, workers int) (host.Local, error) {
	local := host.Local{Workers: workers, Each: job.Resources(job.Role()), Executor: job.Workers.Executor}
	if job.Kind == jobfile.KindTrain {
		local.Each = local.Each.Add(job.Resources(sdk.RoleAggregator))
		local.Workers = max(workers, job.Train.Aggregators)
	}
	if _, own := cfg.Grants.Executors["causal-lm"]; !own {
		stock := host.Executor{Command: []string{"python3", "-m", "hypha_bridge.causal_lm"}}
		if job.Workers.GPU > 0 {
			stock.Plugin = "gpu"
		}
		cfg.Grants.Executors["causal-lm"] = stock
	}
	if name := job.Data.Dataset; name != "" {
		dir := job.Path(name)
		for _, other := range []string{job.Path(filepath.Join("datasets", name)), filepath.Join(cfg.Datasets, name)} {
			if !dataset.IsDataset(dir) && dataset.IsDataset(other) {
				dir = other
			}
		}
		if !dataset.IsDataset(dir) {
			return local, fmt.Errorf("data.dataset: there is no dataset at %s; make one with `hypha data prepare SRC --out DIR`, and give its path", dir)
		}
		d, err := dataset.Open(dir)
		if err != nil {
			return local, err
		}
		job.Data.Dataset = filepath.Base(dir)
		if job.Data.Digest == "" {
			job.Data.Digest = d.Manifest.Digest()
		}
		local.Datasets = map[string]string{job.Data.Dataset: dir}
	}
	cfg.Datasets = ""
	return local, nil
}
