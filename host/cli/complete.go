package cli

import (
	"net/http"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/jobs"
)

// completeJob offers the ids of the host's jobs, each described by its name.
func completeJob(cmd *cobra.Command, args []string, _ string) (ids []cobra.Completion, _ cobra.ShellCompDirective) {
	var views []jobs.View
	if len(args) == 0 && ask(cmd, http.MethodGet, "/jobs", nil, &views) == nil {
		for _, v := range views {
			ids = append(ids, cobra.CompletionWithDesc(v.ID, printable.Line(v.Name)+", "+string(v.State)))
		}
	}
	return ids, cobra.ShellCompDirectiveNoFileComp
}

// completeFlag offers the values that a flag takes.
func completeFlag(cmd *cobra.Command, name string, values ...string) {
	if err := cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)); err != nil {
		panic(err) // the names are constants
	}
}
