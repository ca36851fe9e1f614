package cli

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/plugin"
	"github.com/hypha-host/hypha/host/internal/plugin/build"
	"github.com/hypha-host/hypha/host/internal/plugin/scaffold"
	"github.com/hypha-host/hypha/sdk"
)

func newPluginCommand(stock []sdk.Plugin) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plugin",
		Short: "Make, build, test and list plugins",
		Example: `  hypha plugin new validator small --runtime wasm
  hypha plugin build small
  cp -r small plugins/`,
	}
	cmd.AddCommand(newPluginNewCommand(), newPluginBuildCommand(), newPluginTestCommand(stock),
		newQuery("list", "Show a running host's plugins, with their health, calls and latency", "hypha plugin list", "/plugins", printPlugins))
	return cmd
}

func newPluginNewCommand() *cobra.Command {
	var runtime string
	cmd := &cobra.Command{
		Use:   "new KIND NAME",
		Short: "Make the folder NAME with a working plugin in Go",
		Long: `Make the folder NAME with a working plugin in Go, and a copy of the SDK.
KIND is strategy, arbiter, validator or executor.`,
		Example: `  hypha plugin new validator small --runtime wasm
  hypha plugin new arbiter nightly`,
		Args: cobra.ExactArgs(2), ValidArgs: []string{"strategy", "arbiter", "validator", "executor"},
		RunE: func(cmd *cobra.Command, args []string) error {
			kind, dir := args[0], args[1]
			if err := scaffold.New(dir, plugin.Kind(kind), runtime); errors.Is(err, scaffold.ErrUsage) {
				return usagef("%v", err)
			} else if err != nil {
				return err
			}
			made := map[string]string{"name": filepath.Base(dir), "kind": kind, "runtime": runtime, "dir": dir}
			return report(cmd, made, func(w io.Writer) {
				fmt.Fprintf(w, "Made the %s %s. Edit %s, then:\n", kind, made["name"], printable.Line(filepath.Join(dir, "main.go")))
				fmt.Fprintf(w, "  hypha plugin build %[1]s\n  hypha plugin test %[1]s\n", printable.Line(dir))
				fmt.Fprintln(w, "and copy the folder into the one that a host was given with --plugins.")
			})
		},
	}
	cmd.Flags().StringVar(&runtime, "runtime", "process", "process, or wasm for a sandbox")
	completeFlag(cmd, "runtime", "process", "wasm")
	return cmd
}

func newPluginBuildCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "build DIR",
		Short:   "Compile a Go plugin for the runtime that its plugin.json names",
		Example: "  hypha plugin build small",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			built, err := build.Plugin(cmd.Context(), args[0], cmd.ErrOrStderr())
			if err != nil {
				return err
			}
			return report(cmd, built, func(w io.Writer) {
				fmt.Fprintf(w, "Built %s (%s, %s)\n", printable.Line(built.File), humanize.IBytes(uint64(built.Size)), built.Checksum)
			})
		},
	}
}

func newPluginTestCommand(stock []sdk.Plugin) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "test DIR",
		Short: "Load a built plugin as a host would, and run the conformance checks",
		Example: `  hypha plugin test small
  hypha plugin test small.wasm --config host.toml`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := loadSettings(cmd)
			if err != nil {
				return err
			}
			trial, err := plugin.Test(cmd.Context(), args[0], plugin.Config{Stock: stock, Settings: s.Plugin, Logger: newLogger(cmd, s.LogLevel.Level)})
			if err != nil {
				return err
			}
			return reportTrial(cmd, trial)
		},
	}
	cmd.Flags().String("config", "", "a host's config `FILE`, to take [plugin.NAME] from")
	return cmd
}

func reportTrial(cmd *cobra.Command, trial plugin.Trial) error {
	type check struct {
		Rule   string `json:"rule"`
		Passed bool   `json:"passed"`
		Error  string `json:"error,omitempty"`
	}
	var checks []check
	failed := 0
	for _, r := range trial.Results {
		c := check{Rule: r.Rule, Passed: r.Err == nil}
		if !c.Passed {
			c.Error = r.Err.Error()
			failed++
		}
		checks = append(checks, c)
	}
	m := trial.Manifest
	value := map[string]any{"name": m.Name, "kind": m.Kind, "runtime": m.Runtime, "passed": failed == 0, "checks": checks}
	err := report(cmd, value, func(w io.Writer) {
		for _, c := range checks {
			if c.Passed {
				fmt.Fprintf(w, "ok    %s\n", c.Rule)
			} else {
				fmt.Fprintf(w, "FAIL  %s: %s\n", c.Rule, printable.Line(c.Error))
			}
		}
		if failed == 0 {
			fmt.Fprintf(w, "The %s %s passes all %d checks.\n", m.Kind, m.Name, len(checks))
		}
	})
	if err == nil && failed > 0 {
		return fmt.Errorf("the %s %s fails %d of %d checks", m.Kind, m.Name, failed, len(checks))
	}
	return err
}

func printPlugins(w io.Writer, plugins []plugin.Info) {
	var rows [][]string
	for _, p := range plugins {
		origin, latency := "added", "-"
		if p.Stock {
			origin = "stock"
		}
		if p.Calls > 0 {
			latency = time.Duration(p.Latency * float64(time.Second)).Round(time.Microsecond).String()
		}
		rows = append(rows, []string{
			p.Name, string(p.Kind), p.Runtime, origin, p.Health,
			strconv.FormatInt(p.Calls, 10), strconv.FormatInt(p.Failures, 10), latency,
		})
	}
	table(w, []string{"NAME", "KIND", "RUNTIME", "ORIGIN", "HEALTH", "CALLS", "FAILURES", "LATENCY"}, rows)
	for _, p := range plugins {
		if p.Error != "" {
			fmt.Fprintf(w, "\n%s: %s\n", printable.Line(p.Name), printable.Line(p.Error))
		}
	}
}
