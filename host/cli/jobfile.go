package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
	"github.com/hypha-host/hypha/host/internal/jobs/jobfile"
)

func addSetFlag(cmd *cobra.Command) {
	cmd.Flags().StringArray("set", nil, "change one `KEY=VALUE` of the job file, such as data.epochs=3; may be repeated")
}

// loadJob reads a job file, with the changes of --set.
func loadJob(cmd *cobra.Command, path string, local int) (jobfile.Job, error) {
	changes, _ := cmd.Flags().GetStringArray("set") // none, if the command lacks the flag
	job, err := jobfile.Load(path, local, changes...)
	if _, ok := errors.AsType[*tomlfile.OverrideError](err); ok {
		err = usagef("--set %w", err)
	}
	return job, err
}
