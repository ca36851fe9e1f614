package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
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
		newQuery("list", "Show a running host's plugins, with their health, calls and recent rejections", "hypha plugin list", "/plugins", printPlugins))
	return cmd
}

func newPluginNewCommand() *cobra.Command {
	var wanted scaffold.Plugin
	cmd := &cobra.Command{
		Use:   "new KIND NAME",
		Short: "Make the folder NAME with a working plugin in Go, Python or Rust",
		Long: `Make the folder NAME with a working plugin, cases to try it on, and a copy of the SDK.
KIND is strategy, arbiter, validator or executor. Python has the first three, and
Rust arbiter and validator.`,
		Example: `  hypha plugin new validator small --runtime wasm
  hypha plugin new arbiter nightly --language python`,
		Args: cobra.ExactArgs(2), ValidArgs: []string{"strategy", "arbiter", "validator", "executor"},
		RunE: func(cmd *cobra.Command, args []string) error {
			wanted.Kind, wanted.Dir = plugin.Kind(args[0]), args[1]
			made, err := scaffold.New(wanted)
			if errors.Is(err, scaffold.ErrUsage) {
				return usagef("%v", err)
			} else if err != nil {
				return err
			}
			return report(cmd, made, func(w io.Writer) {
				input := " --input " + filepath.Join(made.Dir, scaffold.CasesFile)
				if made.Kind == plugin.Executor {
					input = ""
				}
				fmt.Fprintf(w, "Made the %s %s. Edit %s, then:\n", made.Kind, made.Name, printable.Line(made.Main))
				fmt.Fprintf(w, "  hypha plugin build %[1]s\n  hypha plugin test %[1]s%s\n", printable.Line(made.Dir), printable.Line(input))
				fmt.Fprintln(w, "and copy the folder into the one that a host was given with --plugins.")
			})
		},
	}
	cmd.Flags().StringVar(&wanted.Language, "language", "go", "go, python or rust")
	cmd.Flags().StringVar(&wanted.Runtime, "runtime", "", "process, or wasm for a sandbox (default: wasm for Rust, else process)")
	completeFlag(cmd, "language", "go", "python", "rust")
	completeFlag(cmd, "runtime", "process", "wasm")
	return cmd
}

func newPluginBuildCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "build DIR",
		Short:   "Build a plugin in Go, Python or Rust for the runtime that its plugin.json names",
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
		Example: `  hypha plugin test small --input small/cases.json
  hypha plugin test small.wasm --config host.toml`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			s, err := loadSettings(cmd)
			if err != nil {
				return err
			}
			var cases []plugin.Case
			if input := flagText(cmd, "input"); input != "" {
				if cases, err = plugin.ReadCases(input); err != nil {
					return err
				}
			}
			trial, err := plugin.Test(cmd.Context(), args[0], plugin.Config{Stock: stock, Settings: s.Plugin, Logger: newLogger(cmd, s.LogLevel.Level)}, cases...)
			if err != nil {
				return err
			}
			err = reportTrial(cmd, trial)
			if source := build.NewerSource(args[0], trial.Manifest.File); source != "" {
				fmt.Fprintf(cmd.ErrOrStderr(), "\nThis tried the last build, and %s has changed since; run `hypha plugin build %s` first.\n", printable.Line(source), printable.Line(args[0]))
			}
			return err
		},
	}
	cmd.Flags().String("input", "", "a JSON `FILE` of cases, on which to print the plugin's decisions")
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
	answered := !slices.ContainsFunc(trial.Outcomes, func(o plugin.Outcome) bool { return o.Error != "" })
	value := map[string]any{"name": m.Name, "kind": m.Kind, "runtime": m.Runtime, "passed": failed == 0 && answered, "checks": checks, "cases": append([]plugin.Outcome{}, trial.Outcomes...)}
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
		for _, o := range trial.Outcomes {
			printOutcome(w, o)
		}
	})
	if err == nil && !answered {
		return fmt.Errorf("the %s %s did not answer every case", m.Kind, m.Name)
	} else if err == nil && failed > 0 {
		return fmt.Errorf("the %s %s fails %d of %d checks", m.Kind, m.Name, failed, len(checks))
	}
	return err
}

func printOutcome(w io.Writer, o plugin.Outcome) {
	fmt.Fprintf(w, "\n%s\n", printable.Line(o.Name))
	var rows [][]string
	for _, d := range o.Decisions {
		detail := d.Reason
		if d.Price != nil {
			detail = fmt.Sprintf("at %.2f an hour", *d.Price)
		} else if d.Samples != nil {
			detail = fmt.Sprint(*d.Samples, " samples")
		}
		rows = append(rows, []string{"", d.Action, d.About, detail})
	}
	if o.Error != "" {
		rows = [][]string{{"", "FAIL", o.Error}}
	} else if rows == nil {
		rows = [][]string{{"", "nothing"}}
	}
	table(w, nil, rows)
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
			cmp.Or(p.Version, "-"), cmp.Or(fmt.Sprintf("%.12s", strings.TrimPrefix(p.Checksum, "sha256:")), "-"),
		})
	}
	table(w, []string{"NAME", "KIND", "RUNTIME", "ORIGIN", "HEALTH", "CALLS", "FAILURES", "LATENCY", "VERSION", "CHECKSUM"}, rows)
	for _, p := range plugins {
		if p.Error != "" {
			fmt.Fprintf(w, "\n%s: %s\n", printable.Line(p.Name), printable.Line(p.Error))
		}
		if len(p.Rejections) > 0 {
			fmt.Fprintf(w, "\n%s has lately rejected:\n", printable.Line(p.Name))
			rows = nil
			for _, r := range p.Rejections {
				rows = append(rows, []string{"", humanize.Time(r.Time), r.What, r.Reason})
			}
			table(w, nil, rows)
		}
	}
}
