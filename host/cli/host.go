package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"sync"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/base/tomlfile"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/sdk"
)

func newHostCommand(stock []sdk.Plugin) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "host",
		Short: "Run a host until it is interrupted",
		Long: `Run a host until it is interrupted, or its terminal closes. A worker then hands
in its work before it leaves; interrupt it again to stop at once.

Settings come from defaults, then --config, then HYPHA_* variables, then flags.`,
		Example: `  hypha host --plugins ./plugins --datasets ./datasets
  hypha host --state w1 --roles worker --price 0.5 --peer /ip4/127.0.0.1/tcp/4001/p2p/12D3...`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return runHost(cmd, stock) },
	}
	addHostFlags(cmd)
	return cmd
}

func runHost(cmd *cobra.Command, stock []sdk.Plugin) error {
	s, err := loadSettings(cmd)
	if err != nil {
		return err
	}
	cfg := s.host(stock)
	cfg.Logger = newLogger(cmd, s.LogLevel.Level)
	if s.LogFormat.json {
		cfg.Logger = slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: s.LogLevel.Level}))
	}
	if cfg.ConfigFile = tomlfile.ExpandHome(cmp.Or(flagText(cmd, "config"), os.Getenv("HYPHA_CONFIG"))); cfg.ConfigFile != "" {
		cfg.Reload = func() (host.Config, error) {
			s, err := loadSettings(cmd)
			return s.host(stock), err
		}
	}
	slog.SetDefault(cfg.Logger) // for what libraries and HTTP servers log
	signals := watchStopSignals()
	defer signals.stop()
	h, err := host.Start(cmd.Context(), cfg)
	if err != nil {
		return err
	}
	var status admin.Status
	if admin.Call(cmd.Context(), s.State, http.MethodGet, "/status", nil, &status) == nil {
		_ = report(cmd, status, func(w io.Writer) { printWelcome(w, status) }) // a host outlives a closed output
	}
	interrupted := signals.awaitFirst(cmd.Context())

	cfg.Logger.Info("stopping; interrupt again to skip the wait for running tasks")
	ctx, cancel := context.WithTimeout(context.Background(), s.Drain.Duration)
	var draining sync.WaitGroup
	draining.Go(func() {
		h.Drain(ctx)
		cancel()
	})
	signals.awaitImpatience(ctx, interrupted)
	cancel()
	draining.Wait()
	return h.Close()
}

func printWelcome(w io.Writer, s admin.Status) {
	printStatus(w, s)
	switch {
	case s.Network == "private":
		fmt.Fprintln(w, "\nTo add a machine, run `hypha net invite` on the network's authority, and then there:\n  hypha host --join TOKEN")
	case len(s.Addrs) == 0:
	case s.Network == "open":
		fmt.Fprintf(w, "\nAnother host joins with:\n  hypha host --open --state ./peer-of-%s --peer %s\n", short(s.PeerID), s.Addrs[0])
	default:
		fmt.Fprintf(w, "\nAnother host on this machine joins with:\n  hypha host --state ./peer-of-%s --peer %s\n", short(s.PeerID), s.Addrs[0])
	}
}
