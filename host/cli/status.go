package cli

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
)

// newQuery makes a command that prints what one route of the host answers.
func newQuery[T any](use, short, example, route string, print func(io.Writer, T)) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Example: "  " + example, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var answer T
			if err := ask(cmd, http.MethodGet, route, nil, &answer); err != nil {
				return err
			}
			return report(cmd, answer, func(w io.Writer) { print(w, answer) })
		},
	}
}

func newStatusCommand() *cobra.Command {
	return newQuery("status", "Describe a running host", "hypha status --json", "/status", printStatus)
}

func printStatus(w io.Writer, s admin.Status) {
	rows := [][]string{{"peer id", s.PeerID}, {"network", s.Network}}
	if s.Name != "" {
		rows = slices.Insert(rows, 0, []string{"name", s.Shown()})
	}
	if len(s.Labels) > 0 {
		rows = append(rows, []string{"labels", network.FormatLabels(s.Labels)})
	}
	if len(s.Roles) > 0 {
		rows = append(rows, []string{"roles", join(s.Roles)})
	}
	for _, addr := range s.Addrs {
		rows = append(rows, []string{"address", addr})
	}
	rows = append(rows, []string{"peers", strconv.Itoa(s.Peers)})
	if worker := s.Worker; worker != nil {
		rows = append(rows,
			[]string{"offers", fmt.Sprintf("%v, at %g a core-hour", worker.Total, worker.Price)},
			[]string{"free", worker.Free.String()},
			[]string{"executors", strings.Join(worker.Executors, ", ")},
			[]string{"limits", worker.Limits})
		if worker.Paused {
			rows = append(rows, []string{"paused", pausedUntil(worker.Pause)})
		}
	}
	if s.Dashboard != "" {
		rows = append(rows, []string{"dashboard", s.Dashboard})
	}
	for _, warning := range s.Warnings {
		rows = append(rows, []string{"warning", warning})
	}
	table(w, nil, rows)
}

func newPeersCommand() *cobra.Command {
	return newQuery("peers", "List the peers that a host is connected to", "hypha peers", "/peers", func(w io.Writer, peers []network.Peer) {
		var rows [][]string
		for _, p := range peers {
			link, rtt := "direct", "-"
			if p.Relayed {
				link = "relayed"
			}
			if p.RTT > 0 {
				rtt = p.RTT.Round(10 * time.Microsecond).String()
			}
			rows = append(rows, []string{cmp.Or(p.Shown(), "-"), p.ID.String(), strings.ReplaceAll(join(p.Roles), " ", ""), link, rtt, p.Addr, network.FormatLabels(p.Labels)})
		}
		table(w, []string{"NAME", "PEER", "ROLES", "LINK", "ROUND TRIP", "ADDRESS", "LABELS"}, rows)
	})
}

func newLeasesCommand() *cobra.Command {
	return newQuery("leases", "List what a worker has promised to jobs", "hypha leases", "/leases", func(w io.Writer, leases []admin.Lease) {
		var rows [][]string
		for _, l := range leases {
			rows = append(rows, []string{string(l.ID), l.Job, l.Name, cmp.Or(l.SchedulerName, short(l.Scheduler)), string(l.Role), string(l.State), fmt.Sprintf("%.2f", l.Price), l.Resources.String()})
		}
		table(w, []string{"LEASE", "JOB", "NAME", "SCHEDULER", "ROLE", "STATE", "PRICE", "RESOURCES"}, rows)
	})
}
