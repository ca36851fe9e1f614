package cli

import (
	"github.com/spf13/cobra"
)

var allRoles = []string{"gateway", "scheduler", "worker", "data"}

func flagText(cmd *cobra.Command, name string) string {
	if f := cmd.Flag(name); f != nil {
		return f.Value.String()
	}
	return ""
}

// addLocalFlags adds the settings that also apply to a local network.
func addLocalFlags(cmd *cobra.Command) {
	cmd.Flags().String("config", "", "a TOML `FILE` of settings")
	cmd.Flags().String("plugins", "", "a `DIR` of plugins, watched for changes")
	cmd.Flags().String("http", "", "serve the dashboard and /metrics at `ADDR`, such as :8080")
}

func addHostFlags(cmd *cobra.Command) {
	f := cmd.Flags()
	f.SortFlags = false
	addLocalFlags(cmd)
	f.String("name", "", "the `NAME` that this host goes by; among members, an invitation's overrules it")
	f.StringArray("label", nil, "a `KEY=VALUE` that jobs can require of a worker; may be repeated")
	f.StringSlice("roles", nil, "a `LIST` of gateway, scheduler, worker and data (default: all)")
	f.StringSlice("listen", nil, "a `MULTIADDR` to listen on; may be repeated (default: a free loopback port)")
	f.StringSlice("peer", nil, "the `MULTIADDR` of a host to stay connected to; may be repeated")
	f.StringSlice("announce", nil, "a `MULTIADDR` to tell peers in place of those listened on; may be repeated")
	f.String("join", "", "join a network with a `TOKEN` from 'hypha net invite'")
	f.Bool("open", false, "join a public DHT, such as hivemind's, and offer nothing else")
	f.Bool("client", false, "use the DHT without holding records or accepting connections")
	f.String("rendezvous", "", "with --open, find the peers of the network `NAME` through IPFS")
	f.String("datasets", "", "serve each subfolder of `DIR` under its name")
	f.StringSlice("submitters", nil, "a `LIST` of the hosts that may hand this one their jobs, by name or id")
	f.String("arbiter", "", "the `NAME` of the arbiter (default: the only one added, else profit)")
	f.Float64("price", 0, "the asking price `N` per core-hour")
	f.Float64("cpu", 0, "offer `N` cores (default: the machine's, or its container's)")
	f.String("memory", "", "offer this `SIZE` of memory, such as 8GiB (default: the machine's, or its container's)")
	f.StringSlice("gpus", nil, "lend this `LIST` of numbers or ids from 'hypha doctor', or all, or none (default: all but an integrated one)")
	f.String("cache", "20GiB", "keep downloads up to this `SIZE`, so that each crosses the link once")
	f.Bool("allow-commands", false, "let jobs bring their own commands and scripts")
	f.String("drain", "1m", "how long a task may take to hand in its work when the worker stops, pauses or evicts it, as a `DURATION`")
	f.String("log-level", "info", "the `LEVEL` to log from: debug, info, warn or error")
	f.String("log-format", "text", "the `FORMAT` of the log: text or json")
	completeFlag(cmd, "log-format", "text", "json")
	completeFlag(cmd, "roles", allRoles...)
	completeFlag(cmd, "log-level", "debug", "info", "warn", "error")
}
