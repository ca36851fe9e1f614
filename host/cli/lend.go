package cli

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/host/internal/worker"
	"github.com/hypha-host/hypha/host/internal/worker/usage"
)

// This file holds the commands of a machine's owner.

func newPauseCommand() *cobra.Command {
	request := admin.Pausing{Pause: true}
	cmd := &cobra.Command{
		Use: "pause", Short: "Stop lending this machine",
		Long: `Stop lending this machine, until 'hypha unpause' and across restarts. Its tasks get
the host's --drain to hand in their work. Their jobs go on elsewhere.`,
		Example: "  hypha pause\n  hypha pause --now --for 2h", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("for") && request.For <= 0 {
				return usagef("--for must be a time above 0, such as 2h")
			}
			return setPause(cmd, request)
		},
	}
	cmd.Flags().BoolVar(&request.Now, "now", false, "end the tasks, and wait until they are gone")
	cmd.Flags().DurationVar(&request.For, "for", 0, "lend again after this `DURATION`")
	return cmd
}

func newUnpauseCommand() *cobra.Command {
	return &cobra.Command{
		Use: "unpause", Short: "Lend this machine again", Example: "  hypha unpause", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return setPause(cmd, admin.Pausing{}) },
	}
}

func setPause(cmd *cobra.Command, request admin.Pausing) error {
	var now admin.Paused
	if err := ask(cmd, http.MethodPost, "/pause", request, &now); err != nil {
		return err
	}
	return report(cmd, now, func(w io.Writer) {
		switch {
		case !now.Paused:
			fmt.Fprintln(w, "This machine is for lease.")
		case now.Tasks > 0:
			fmt.Fprintf(w, "Paused %s. Tasks still handing in their work: %d. `hypha pause --now` ends them.\n", pausedUntil(now.Pause), now.Tasks)
		default:
			fmt.Fprintf(w, "Paused %s. No task is running.\n", pausedUntil(now.Pause))
		}
	})
}

func pausedUntil(p worker.Pause) string {
	if p.Until.IsZero() {
		return "until `hypha unpause`"
	}
	return "until " + p.Until.Local().Format(time.DateTime)
}

func newUsageCommand() *cobra.Command {
	var since time.Duration
	cmd := &cobra.Command{
		Use: "usage", Short: "List who has used this machine, for what and at what price",
		Example: "  hypha usage --since 7d", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if cmd.Flags().Changed("since") && since <= 0 {
				return usagef("--since must be a time above 0, such as 7d")
			}
			var records []usage.Entry
			if err := ask(cmd, http.MethodGet, "/usage?since="+since.String(), nil, &records); err != nil {
				return err
			}
			return report(cmd, records, func(w io.Writer) { printUsage(w, records) })
		},
	}
	cmd.Flags().DurationVar(&since, "since", 0, "only the leases that ran within this `DURATION`")
	return cmd
}

func printUsage(w io.Writer, records []usage.Entry) {
	var rows, totals [][]string
	var users []string
	names, hours, cost := map[string]string{}, map[string]float64{}, map[string]float64{}
	for _, r := range records {
		user := r.Scheduler
		if names[user] == "" {
			users = append(users, user)
		}
		names[user] = cmp.Or(r.SchedulerName, short(user))
		hours[user] += r.Resources.CPU * r.Seconds / 3600
		cost[user] += r.Cost()
		rows = append(rows, []string{
			r.Started.Local().Format(time.DateTime), r.After(r.Started).Round(time.Second).String(), names[user],
			r.Name, string(r.Role), r.Resources.String(), fmt.Sprintf("%.2f", r.Price), cmp.Or(r.EndedBecause, "-"),
		})
	}
	table(w, []string{"STARTED", "LENGTH", "SCHEDULER", "JOB", "ROLE", "RESOURCES", "PRICE", "ENDED BECAUSE"}, rows)
	for _, user := range users {
		totals = append(totals, []string{names[user], fmt.Sprintf("%.2f", hours[user]), fmt.Sprintf("%.2f", cost[user])})
	}
	if len(totals) > 0 {
		fmt.Fprintln(w)
		table(w, []string{"SCHEDULER", "CORE-HOURS", "COST"}, totals)
	}
}
