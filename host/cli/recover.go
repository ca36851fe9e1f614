package cli

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/host/internal/ui/local"
	"github.com/hypha-host/hypha/sdk"
)

// This file holds the commands that get a job's work out of it, or take it further.

func newResumeCommand() *cobra.Command {
	var detach bool
	cmd := &cobra.Command{
		Use: "resume ID [JOB.toml]", Short: "Continue a job from what it has saved, and follow it to its end",
		Long: `Continue a cancelled or failed job from what it has saved, and follow it to its end.

With a job file, the job takes its settings and files as they are now. That also
changes a job that is waiting or running, and trains one that has succeeded further.`,
		Example: "  hypha job resume 3f9a1c07be\n  hypha job resume 3f9a1c07be fashion.toml --set data.epochs=20",
		Args:    cobra.RangeArgs(1, 2),
		ValidArgsFunction: func(cmd *cobra.Command, args []string, begun string) ([]string, cobra.ShellCompDirective) {
			if len(args) == 1 {
				return []string{"toml"}, cobra.ShellCompDirectiveFilterFileExt
			}
			return completeJob(cmd, args, begun)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case args[0] == "":
				return usagef("the job's id is empty")
			case len(args) == 1 && cmd.Flags().Changed("set"):
				return usagef("--set changes a job file; name that after the id")
			case len(args) == 1:
				return launch(cmd, jobRoute("resume", args[0]), nil, detach)
			}
			job, err := loadJob(cmd, args[1], 0)
			if err != nil {
				return err
			}
			return launch(cmd, "/jobs/revise", jobs.Submission{Job: job, Revises: args[0]}, detach)
		},
	}
	cmd.Flags().BoolVar(&detach, "detach", false, "print the job's id, and leave it running")
	addSetFlag(cmd)
	return cmd
}

func newFinishCommand() *cobra.Command {
	var detach bool
	cmd := &cobra.Command{
		Use: "finish ID", Short: "End training now, as a success",
		Long: `End training now. Trainers hand in what they have done, and the model is scored and
written as if the data had run out. A cancelled or failed job finishes from its checkpoint.`,
		Example: "  hypha job finish 3f9a1c07be", Args: cobra.ExactArgs(1), ValidArgsFunction: completeJob,
		RunE: func(cmd *cobra.Command, args []string) error {
			return launch(cmd, jobRoute("finish", args[0]), nil, detach)
		},
	}
	cmd.Flags().BoolVar(&detach, "detach", false, "print the job's id, and do not wait for the model")
	return cmd
}

func newExportCommand(stock []sdk.Plugin) *cobra.Command {
	var export jobs.Export
	cmd := &cobra.Command{
		Use: "export ID --out DIR", Short: "Write a training job's checkpoint as a model",
		Long: `Write a training job's latest checkpoint as a model, or its best by a metric. The job
may be running or have ended, and no worker is needed. For a --local job, give its
--out folder in place of an id.

With --on, a job that has succeeded or that trains no model gives all its results.`,
		Example: "  hypha job export 3f9a1c07be --out model\n  hypha job export results --out model --best test_loss",
		Args:    cobra.ExactArgs(1), ValidArgsFunction: completeJob,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if export.Out == "" {
				return usagef("name the model's folder with --out")
			} else if export.Out, err = filepath.Abs(export.Out); err != nil {
				return err
			}
			var model train.Exported
			folder := tomlfile.ExpandHome(args[0])
			if _, notLocal := os.Stat(filepath.Join(folder, localState)); notLocal == nil && !cmd.Flags().Changed("on") {
				err = exportLocal(cmd, stock, filepath.Join(folder, localState), export, &model)
			} else if err = ask(cmd, http.MethodPost, jobRoute("export", args[0]), export, &model); err != nil {
				if info, missing := os.Stat(folder); missing == nil && info.IsDir() {
					err = fmt.Errorf("%w\nThe folder %s holds no unfinished --local job either; one that succeeds leaves only its model there", err, folder)
				}
			}
			if err != nil {
				return err
			} else if model.Checkpoint == "" {
				warnOfMissingResults(cmd, model.ID)
			}
			return report(cmd, model, func(w io.Writer) {
				rows := [][]string{{"model", model.Checkpoint}, {"round", fmt.Sprint(model.Round)}}
				if model.Checkpoint == "" {
					rows = [][]string{{"output", model.Out}}
				}
				for _, name := range slices.Sorted(maps.Keys(model.Metrics)) {
					rows = append(rows, []string{name, fmt.Sprintf("%.4g", model.Metrics[name])})
				}
				table(w, nil, rows)
			})
		},
	}
	cmd.Flags().StringVar(&export.Out, "out", "", "the `DIR` for the model")
	cmd.Flags().StringVar(&export.Best, "best", "", "take the best checkpoint by this `METRIC`, such as test_loss")
	return cmd
}

// exportLocal asks the host of a --local job, which it starts unless that is running.
func exportLocal(cmd *cobra.Command, stock []sdk.Plugin, state string, export jobs.Export, model *train.Exported) (err error) {
	ctx := cmd.Context()
	var views []jobs.View
	if err = admin.Call(ctx, state, http.MethodGet, "/jobs", nil, &views); errors.Is(err, admin.ErrNoHost) {
		h, failure := host.Start(local.With(ctx, local.Host{}), host.Config{
			StateDir: state, Roles: []string{"scheduler"}, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Stock: stock, Logger: newLogger(cmd, slog.LevelError),
		})
		if failure != nil {
			return failure
		}
		defer func() { err = errors.Join(err, h.Close()) }()
		err = admin.Call(ctx, state, http.MethodGet, "/jobs", nil, &views)
	}
	if err != nil {
		return err
	} else if len(views) == 0 {
		return fmt.Errorf("%s holds no job", state)
	}
	return admin.Call(ctx, state, http.MethodPost, jobRoute("export", views[len(views)-1].ID), export, model)
}
