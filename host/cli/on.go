package cli

import (
	"fmt"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/jobs"
	"github.com/hypha-host/hypha/host/internal/jobs/train"
)

// This file holds what --on adds to the job commands.

// routeOn has a route about jobs go to the host that --on names, if it is given.
func routeOn(cmd *cobra.Command, route string) string {
	on := flagText(cmd, "on")
	if on == "" {
		return route
	} else if strings.Contains(route, "?") {
		return "/on" + route + "&on=" + url.QueryEscape(on)
	}
	return "/on" + route + "?on=" + url.QueryEscape(on)
}

// warnOfMissingResults keeps a part of a job's results from passing for all.
func warnOfMissingResults(cmd *cobra.Command, id string) {
	var view jobs.View
	if ask(cmd, http.MethodGet, jobRoute("show", id), nil, &view) == nil && view.Tasks != nil && view.Tasks.Done < view.Tasks.Total {
		fmt.Fprintf(cmd.ErrOrStderr(), "These are the results of only %d of its %d tasks; `hypha job resume` runs the rest.\n", view.Tasks.Done, view.Tasks.Total)
	}
}

// fetchResults copies those of a job on another host to --out, and has the view say where they are.
func fetchResults(cmd *cobra.Command, view *jobs.View) (err error) {
	out := flagText(cmd, "out")
	if out == "" {
		if out, err = defaultOut(view.Name); err != nil {
			return err
		}
	}
	if out, err = filepath.Abs(out); err != nil {
		return err
	}
	var fetched train.Exported
	if err := ask(cmd, http.MethodPost, jobRoute("export", view.ID), jobs.Export{Out: out}, &fetched); err != nil {
		return err
	}
	if view.Out = fetched.Out; view.Training != nil {
		view.Checkpoint = fetched.Checkpoint
	}
	return nil
}
