package cli

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/base/wait"
	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/scheduler"
	"github.com/hypha-host/hypha/sdk"
)

func newJobCommand(stock []sdk.Plugin) *cobra.Command {
	cmd := &cobra.Command{
		Use: "job", Short: "Run and follow jobs",
		Example: "  hypha job run fashion.toml --local 4\n  hypha job list",
	}
	cmd.PersistentFlags().String("on", "", "have the scheduler `HOST`, by name or id, keep the job in place of this host")
	cmd.AddCommand(
		newRunCommand(stock),
		newQuery("list", "List a host's jobs", "hypha job list", "/jobs", printJobs),
		newJobCall("show", "Describe a job", http.MethodGet),
		newLogsCommand(),
		newJobCall("cancel", "Stop a job, keeping what it has saved", http.MethodPost),
		newResumeCommand(),
		newFinishCommand(),
		newExportCommand(stock),
		newRemoveCommand(),
		newPlanCommand(),
	)
	return cmd
}

func newRunCommand(stock []sdk.Plugin) *cobra.Command {
	var workers int
	var out string
	var detach bool
	cmd := &cobra.Command{
		Use:   "run JOB.toml",
		Short: "Run a job, and follow it to its end",
		Long: `Run a job on the host at --state, and follow it to its end. An interrupt cancels
it, and 'hypha job resume' continues it.

With --local it needs no host: it starts a private network on this machine. After
an interruption or a failure, the same command with the same --out continues the
job, with whatever has changed in its files and settings.`,
		Example: "  hypha job run fashion.toml --local 4 --out results\n  hypha job run fashion.toml --detach",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			changed := cmd.Flags().Changed
			switch local := changed("local"); {
			case local && (workers < 1 || workers > maxLocal):
				return usagef("--local must be a number of workers, from 1 to %d", maxLocal)
			case local && changed("on"):
				return usagef("--local runs the job on this machine, and --on hands it to another; give one of them")
			case detach && changed("on") && changed("out"):
				return usagef("with --on and --detach the results wait on that host; give --out to `hypha job export` later")
			case local && detach:
				return usagef("a --local network ends with this command, so it cannot --detach; start `hypha host` and leave out --local")
			case !local && changed("fresh"):
				return usagef("--fresh goes with --local; on a host, every `job run` is a new job")
			case !local && (changed("plugins") || changed("http")):
				return usagef("--plugins and --http go with --local; otherwise give them to `hypha host`")
			}
			job, err := loadJob(cmd, args[0], workers)
			if err != nil {
				return err
			}
			if workers > 0 {
				view, err := runLocally(cmd, stock, job, workers, out)
				return conclude(cmd, view, err)
			}
			if out != "" {
				if out, err = filepath.Abs(out); err != nil {
					return err
				}
			}
			return launch(cmd, "/jobs", jobs.Submission{Job: job, Out: out}, detach)
		},
	}
	cmd.Flags().IntVar(&workers, "local", 0, "run on a private network of `N` workers on this machine")
	cmd.Flags().StringVar(&out, "out", "", "the `DIR` for results (default: under hypha-out with --local or --on, else in the host's state)")
	cmd.Flags().BoolVar(&detach, "detach", false, "print the job's id, and leave it running")
	addFreshFlag(cmd)
	addSetFlag(cmd)
	addLocalFlags(cmd)
	return cmd
}

// launch starts or resumes a job on the host at --state, and follows it.
func launch(cmd *cobra.Command, route string, body any, detach bool) error {
	state, err := stateDir(cmd)
	if err != nil {
		return err
	}
	f := newFollower(cmd, state)
	if err = f.start(route, body); err == nil && !detach {
		err = f.follow()
	}
	on := ""
	if host := flagText(cmd, "on"); host != "" {
		on = " --on " + host
	}
	if err == nil && !detach && f.view.State == scheduler.Succeeded && f.view.Out == "" {
		if err = fetchResults(cmd, &f.view); err != nil {
			err = fmt.Errorf("the job has succeeded, but its results are not here: %w\nFetch them with: hypha job export %s --out DIR%s", err, f.view.ID, on)
		}
	}
	if err = conclude(cmd, f.view, err); f.view.State == scheduler.Failed {
		err = fmt.Errorf("%w\nOnce that is mended, go on with: hypha job resume %s JOB.toml%s", err, f.view.ID, on)
	}
	return err
}

// conclude reports a job that was started, and fails if the job did.
func conclude(cmd *cobra.Command, view jobs.View, err error) error {
	if err != nil {
		return err
	}
	err = report(cmd, view, func(w io.Writer) {
		switch {
		case !view.State.Ended():
			fmt.Fprintln(w, view.ID)
		case view.State != scheduler.Succeeded:
		case view.Training == nil:
			printJob(cmd.ErrOrStderr(), view) // standard output is the tasks'
		default:
			printJob(w, view)
		}
	})
	switch view.State {
	case scheduler.Failed:
		advice := ""
		if strings.Contains(view.Reason, "No module named 'hypha_bridge'") {
			advice = "\nInstall it for that worker's Python, from a clone of Hypha: pip install './sdk/python[transformers]'"
		}
		return fmt.Errorf("job %q failed: %s%s", view.Name, view.Reason, advice)
	case scheduler.Cancelled:
		return fmt.Errorf("job %q was cancelled", view.Name)
	}
	return err
}

func newJobCall(verb, short, method string) *cobra.Command {
	return &cobra.Command{
		Use: verb + " ID", Short: short, Example: "  hypha job " + verb + " 3f9a1c07be", Args: cobra.ExactArgs(1), ValidArgsFunction: completeJob,
		RunE: func(cmd *cobra.Command, args []string) error {
			var view jobs.View
			if err := ask(cmd, method, jobRoute(verb, args[0]), nil, &view); err != nil {
				return err
			}
			return report(cmd, view, func(w io.Writer) { printJob(w, view) })
		},
	}
}

func newRemoveCommand() *cobra.Command {
	return &cobra.Command{
		Use: "remove ID", Short: "Forget a job that has ended, and free its space",
		Long: `Forget a job that has ended, with its log and checkpoints, so that it cannot be
resumed. Its results stay, except with --on.`,
		Example: "  hypha job remove 3f9a1c07be", Args: cobra.ExactArgs(1), ValidArgsFunction: completeJob,
		RunE: func(cmd *cobra.Command, args []string) error {
			var view jobs.View
			if err := ask(cmd, http.MethodPost, jobRoute("remove", args[0]), nil, &view); err != nil {
				return err
			}
			return report(cmd, view, func(w io.Writer) {
				if view.Out == "" {
					fmt.Fprintf(w, "Removed job %q (%s), with its results.\n", view.Name, view.ID)
				} else {
					fmt.Fprintf(w, "Removed job %q (%s). Its results stay in %s\n", view.Name, view.ID, printable.Line(view.Out))
				}
			})
		},
	}
}

func newLogsCommand() *cobra.Command {
	var follow bool
	cmd := &cobra.Command{
		Use:   "logs ID",
		Short: "Print what a job's tasks have written",
		Long: `Print the standard output of a job's tasks. Their standard error and the
scheduler's notes go to standard error. --json says who wrote each line, and when.`,
		Example: "  hypha job logs 3f9a1c07be --follow",
		Args:    cobra.ExactArgs(1), ValidArgsFunction: completeJob,
		RunE: func(cmd *cobra.Command, args []string) error {
			state, err := stateDir(cmd)
			if err != nil {
				return err
			}
			entries, f := []scheduler.Entry{}, newFollower(cmd, state)
			f.view.ID = args[0]
			show := f.print
			if wantsJSON(cmd) {
				show = func(e scheduler.Entry) { entries = append(entries, e) }
			}
			for {
				if err := f.poll(cmd.Context(), show); err != nil {
					return err
				}
				if follow && !wantsJSON(cmd) {
					f.redraw()
				}
				if !follow || f.view.State.Ended() || !wait.Sleep(cmd.Context(), pollEvery) {
					f.bar.finish()
					for _, e := range f.live {
						show(e)
					}
					return report(cmd, entries, func(io.Writer) {})
				}
			}
		},
	}
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on until the job ends")
	return cmd
}
