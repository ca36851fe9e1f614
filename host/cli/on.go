package cli

import (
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
