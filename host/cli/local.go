package cli

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/data/dataset"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/host/internal/ui/local"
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

func addFreshFlag(cmd *cobra.Command) {
	cmd.Flags().Bool("fresh", false, "start from nothing, even if --out holds an unfinished local job")
}

// runLocally runs a job on a private network. Its state stays in the output
// folder unless it succeeds, so that the same command can continue it.
func runLocally(cmd *cobra.Command, stock []sdk.Plugin, job jobfile.Job, workers int, out string) (view jobs.View, err error) {
	s, err := loadSettings(cmd)
	if err != nil {
		return view, err
	}
	place := local.Host{Workers: workers}
	if place.Datasets, err = pinDataset(&job, s.Datasets); err != nil {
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
	cfg, level := s.host(stock), slog.LevelError // the follower says all that a host would
	if s.LogLevel.Level == slog.LevelDebug {
		level = slog.LevelDebug
	}
	cfg.StateDir, cfg.Logger = filepath.Join(out, localState), newLogger(cmd, level)
	_, missing := os.Stat(cfg.StateDir)
	defer func() {
		if view.State == scheduler.Succeeded || view.ID == "" && missing != nil && !errors.Is(err, local.ErrTaken) {
			err = errors.Join(err, os.RemoveAll(cfg.StateDir))
			_ = os.Remove(out) // only if it is empty
		} else if view.Samples > 0 && job.Kind != jobfile.KindServe {
			fmt.Fprintf(cmd.ErrOrStderr(), "To continue, run the same command with --out %s\n", printable.Line(out))
		}
	}()

	network, err := startLocal(cmd.Context(), cfg, job, place)
	if err != nil {
		return view, err
	}
	defer func() { err = errors.Join(err, network.close()) }()
	var status admin.Status
	if admin.Call(cmd.Context(), cfg.StateDir, http.MethodGet, "/status", nil, &status) == nil && status.Dashboard != "" {
		fmt.Fprintln(cmd.ErrOrStderr(), "dashboard:", status.Dashboard)
	}
	f := newFollower(cmd, cfg.StateDir)
	f.giveUp = localPatience
	if err = f.start("/jobs", jobs.Submission{Job: job, Out: out, Continue: flagText(cmd, "fresh") != "true"}); err == nil {
		err = f.follow()
	}
	return f.view, err
}

// pinDataset turns the path of a job's dataset into a name, pinned to its
// content, so that changed data never continues an old run. It returns the
// folder under that name.
func pinDataset(job *jobfile.Job, datasets string) (map[string]string, error) {
	name := job.Data.Dataset
	if name == "" {
		return nil, nil
	}
	places := []string{job.Path(name), job.Path(filepath.Join("datasets", name)), filepath.Join(datasets, name)}
	i := slices.IndexFunc(places, dataset.IsDataset)
	if i < 0 {
		return nil, fmt.Errorf("data.dataset: there is no dataset at %s; make one with `hypha data prepare SRC --out DIR`, and give its path", places[0])
	}
	d, err := dataset.Open(places[i])
	if err != nil {
		return nil, err
	}
	job.Data.Dataset, job.Data.Digest = filepath.Base(places[i]), cmp.Or(job.Data.Digest, d.Manifest.Digest())
	return map[string]string{job.Data.Dataset: places[i]}, nil
}
