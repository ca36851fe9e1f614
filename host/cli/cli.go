// Package cli is the `hypha` command line.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/base/printable"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/sdk"
)

//go:generate go test -run TestTheCommandReferenceIsCurrent -update

// Main runs the command line with the given stock plugins, and exits. demo
// holds the files of `hypha demo`: its jobs under examples/demo, and Markdown
// to learn from. If it is nil there is no such command.
func Main(stock []sdk.Plugin, demo fs.FS) {
	host.ServeChild(stock)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second interrupt ends a command that hangs
	cmd, err := newRoot(stock, demo).ExecuteContextC(ctx)
	stop()
	if err == nil {
		os.Exit(0)
	}
	fmt.Fprintln(os.Stderr, "hypha:", printable.Lines(err.Error()))
	if _, misused := errors.AsType[usageError](err); misused {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		os.Exit(2)
	}
	os.Exit(1)
}

func newRoot(stock []sdk.Plugin, demo fs.FS) *cobra.Command {
	root := &cobra.Command{
		Use:   "hypha",
		Short: "Train and run models on machines that you do not control as one cluster",
		Example: `  hypha demo
  hypha host --plugins ./plugins
  hypha job run job.toml --local 4`,
		Version: version().Version, SilenceUsage: true, SilenceErrors: true,
	}
	root.PersistentFlags().String("state", "", "the host's `DIR` (default "+defaultStateHelp+")")
	root.PersistentFlags().Bool("json", false, "print one JSON value, and nothing else, on standard output")
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	cobra.EnableCommandSorting = false
	if demo != nil {
		root.AddCommand(newDemoCommand(stock, demo))
	}
	root.AddCommand(
		newHostCommand(stock), newStatusCommand(), newPeersCommand(), newLeasesCommand(),
		newPauseCommand(), newUnpauseCommand(), newUsageCommand(),
		newJobCommand(stock), newDataCommand(), newDHTCommand(),
		newPluginCommand(stock), newNetCommand(), newDoctorCommand(stock), newVersionCommand(),
	)
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		if cmd.Name() == "completion" {
			cmd.Example = "  source <(hypha completion bash)"
			for _, shell := range cmd.Commands() {
				shell.Example = "  hypha completion " + shell.Name()
			}
		}
	}
	classifyMisuse(root)
	readAsInConfig(root)
	return root
}

// A usageError makes the program exit with status 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// classifyMisuse makes wrong arguments and unknown subcommands usage errors.
func classifyMisuse(cmd *cobra.Command) {
	if cmd.HasSubCommands() && !cmd.Runnable() {
		cmd.Args, cmd.SuggestionsMinimumDistance = cobra.ArbitraryArgs, 2
		cmd.FParseErrWhitelist.UnknownFlags = true // a mistyped subcommand is the thing to report
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 && !cmd.HasParent() {
				return cmd.Help()
			} else if len(args) == 0 {
				return usagef("name a subcommand: %s", strings.Join(subcommands(cmd), ", "))
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return usagef("unknown command %q; did you mean %q?", args[0], near[0])
			}
			return usagef("unknown command %q; there are %s", args[0], strings.Join(subcommands(cmd), ", "))
		}
	} else if check := cmd.Args; check != nil {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if err := check(cmd, args); err != nil {
				return usagef("%v\nUsage: %s", err, cmd.UseLine())
			}
			return nil
		}
	}
	for _, sub := range cmd.Commands() {
		classifyMisuse(sub)
	}
}

func subcommands(cmd *cobra.Command) (names []string) {
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			names = append(names, sub.Name())
		}
	}
	return names
}

// ask calls the host at --state.
func ask(cmd *cobra.Command, method, route string, in, out any) error {
	state, err := stateDir(cmd)
	if err != nil {
		return err
	}
	return admin.Call(cmd.Context(), state, method, routeOn(cmd, route), in, out)
}
