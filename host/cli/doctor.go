package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/plugin"
	jobstore "github.com/hypha-host/hypha/host/internal/scheduler/store"
	"github.com/hypha-host/hypha/host/internal/ui/admin"
	"github.com/hypha-host/hypha/sdk"
)

// The outcomes of a check. Only a failure changes the exit status.
const (
	checkPassed  = "ok"
	checkWarning = "warning"
	checkFailed  = "failed"
	checkSkipped = "skipped"
)

// A finding is the outcome of one of doctor's checks.
type finding struct {
	Check  string `json:"check"`
	Status string `json:"status"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

func findingf(status, format string, args ...any) finding {
	return finding{Status: status, Detail: fmt.Sprintf(format, args...)}
}

func (f finding) withFix(fix string) finding {
	f.Fix = fix
	return f
}

func newDoctorCommand(stock []sdk.Plugin) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check a host, and say how to fix what is wrong",
		Long: `Check a host's configuration, certificate, clock, gateways, reachability and
plugins, and say how to fix what is wrong. It takes the settings of 'hypha host'.
The clock, gateways and reachability can be checked only while the host runs.

For a worker it lists the GPUs, and runs a small task through each executor,
confined as a job's would be. Where PyTorch is installed, that opens each GPU.`,
		Example: `  hypha doctor
  hypha doctor --config worker.toml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			findings := diagnose(cmd, stock)
			if err := report(cmd, findings, func(w io.Writer) { printFindings(w, findings) }); err != nil {
				return err
			}
			if slices.ContainsFunc(findings, func(f finding) bool { return f.Status == checkFailed }) {
				return errors.New("a check failed")
			}
			return nil
		},
	}
	addHostFlags(cmd)
	return cmd
}

func diagnose(cmd *cobra.Command, stock []sdk.Plugin) (findings []finding) {
	add := func(check string, f finding) {
		f.Check = check
		findings = append(findings, f)
	}
	s, cfgErr := loadSettings(cmd)
	if cfgErr != nil {
		// The other checks still help, if the folder is named outside the faulty settings.
		s = settings{State: cmp.Or(flagText(cmd, "state"), os.Getenv("HYPHA_STATE"), defaultState())}
	}
	cfg, store := s.host(stock), membership.StoreIn(s.State)
	if cfgErr == nil {
		cfgErr = checkSettings(cfg, store)
	}
	if cfgErr != nil {
		add("config", findingf(checkFailed, "%v", cfgErr).withFix("correct that setting; `hypha host --help` lists them"))
	} else {
		add("config", findingf(checkPassed, "the state folder is %s", cfg.StateDir))
	}
	add("certificate", checkCertificate(store, cfg, time.Now()))

	running, err := netStatus(cmd.Context(), s.State)
	switch {
	case err != nil:
		add("host", findingf(checkFailed, "%v", err).withFix("run this as the host's user, or restart the host"))
	case running == nil:
		for _, check := range []string{"clock", "gateways", "reachability"} {
			add(check, findingf(checkSkipped, "no host is running"))
		}
		findings[len(findings)-1].Fix = "start `hypha host`, and run this again"
	default:
		if running.Twin {
			add("identity", findingf(checkFailed, network.TwinCause).withFix(network.TwinFix))
		}
		add("clock", checkClock(*running))
		add("gateways", checkGateways(*running))
		add("reachability", checkReachability(*running))
	}
	if running == nil && cfgErr != nil {
		add("plugins", findingf(checkSkipped, "the configuration is faulty"))
	} else {
		add("plugins", checkPlugins(pluginHealth(cmd.Context(), cfg, running)))
	}
	if running == nil && err == nil && cfgErr == nil {
		add("jobs", checkJobs(s.State))
	}
	if cfgErr == nil && works(cfg, running) {
		listing, gpus := checkGPUs(cmd.Context(), cfg)
		add("gpus", listing)
		if err := checkTasks(cmd.Context(), cfg, gpus, add); err != nil {
			add("tasks", findingf(checkFailed, "%v", err).withFix("see that TMPDIR can be written to, and that loopback is up"))
		}
	}
	return findings
}

// works reports whether the host is, or would be, a worker.
func works(cfg host.Config, running *network.Status) bool {
	if running != nil {
		return !running.Open && slices.Contains(running.Roles, network.Worker)
	}
	return !cfg.Open && (len(cfg.Roles) == 0 || slices.Contains(cfg.Roles, string(network.Worker)))
}

// checkJobs is for a host that is not running. One that is has checked the file itself.
func checkJobs(state string) finding {
	path := filepath.Join(state, "jobs", "jobs.db")
	if err := jobstore.Check(path); err != nil {
		cause, fix, _ := strings.Cut(err.Error(), "; ")
		return findingf(checkFailed, "%s", cause).withFix(cmp.Or(fix, "run this as the host's user"))
	}
	return findingf(checkPassed, "%s is sound, or has yet to be made", path)
}

func printFindings(w io.Writer, findings []finding) {
	var rows [][]string
	for _, f := range findings {
		check, status := f.Check, f.Status
		for line := range strings.SplitSeq(f.Detail, "\n") {
			rows = append(rows, []string{check, status, line})
			check, status = "", ""
		}
		if f.Fix != "" {
			rows = append(rows, []string{"", "", "fix: " + f.Fix})
		}
	}
	table(w, nil, rows)
}

func checkSettings(cfg host.Config, store membership.Store) error {
	_, err := membership.ParseRoles(cfg.Roles)
	if cfg.Join != "" {
		_, tokenErr := membership.ParseToken(cfg.Join)
		err = errors.Join(err, tokenErr)
	}
	if cfg.Datasets != "" {
		if _, readErr := os.ReadDir(cfg.Datasets); readErr != nil {
			err = errors.Join(err, fmt.Errorf("datasets: %w", readErr))
		}
	}
	card, cardErr := store.Card() // the next check reports a damaged one
	member := card != nil || cardErr != nil || cfg.Join != ""
	if member && cfg.Open {
		err = errors.Join(err, errors.New("a member of a network cannot also be --open"))
	}
	for name, e := range cfg.Grants.Executors {
		if len(e.Command) == 0 {
			err = errors.Join(err, fmt.Errorf("executors.%s has no command", name))
		}
	}
	joining := network.Config{Listen: cfg.Listen, Peers: cfg.Peers, Announce: cfg.Announce, Open: cfg.Open, Name: cfg.Name, Labels: cfg.Labels}
	return errors.Join(err, joining.CheckAddrs(member), joining.CheckProfile())
}

func checkCertificate(store membership.Store, cfg host.Config, now time.Time) finding {
	const rejoin = "get a token from `hypha net invite` on the authority, and run `hypha host --join TOKEN`"
	card, err := store.Card()
	switch {
	case err != nil:
		return findingf(checkFailed, "%v", err).withFix("if there is no backup, delete that file, " + rejoin)
	case card == nil && cfg.Join != "":
		return findingf(checkWarning, "the host has not joined yet").withFix("start it, and see that the authority is running with its port open")
	case card == nil:
		return findingf(checkSkipped, "the host has no membership; `hypha net init` founds a network")
	}
	_, id, err := store.Identity()
	if err != nil {
		return findingf(checkFailed, "%v", err).withFix("if there is no backup, join again with a new --state")
	}
	cert, err := card.Root.Verify(card.Certificate, id, now)
	expires := cert.Expires.Format(time.DateOnly)
	switch {
	case card.Authority == id && (errors.Is(err, membership.ErrExpired) || err == nil && cert.Due(now)):
		return findingf(checkWarning, "it lasts until %s, and is due for renewal", expires).withFix("start `hypha host`, which renews it")
	case err != nil:
		return findingf(checkFailed, "%v", err).withFix("if this machine's clock is right, " + rejoin)
	case cert.Due(now):
		return findingf(checkWarning, "it expires on %s, and has not been renewed", expires).withFix("run this host and the authority's at the same time, for a minute")
	}
	for _, role := range cfg.Roles {
		if !slices.Contains(cert.Roles, network.Role(role)) {
			return findingf(checkFailed, "it grants %s, not %s", join(cert.Roles), role).withFix("leave that role out, or " + rejoin)
		}
	}
	return findingf(checkPassed, "network %s grants %s until %s", card.Root, join(cert.Roles), expires)
}

// pluginHealth asks the running host, or else loads the plugins as it would. Its
// error includes their warnings.
func pluginHealth(ctx context.Context, cfg host.Config, running *network.Status) (infos []plugin.Info, err error) {
	var warnings []string
	if running != nil {
		if err = admin.Call(ctx, cfg.StateDir, http.MethodGet, "/plugins", nil, &infos); err == nil {
			_ = admin.Call(ctx, cfg.StateDir, http.MethodGet, "/plugins/warnings", nil, &warnings) // an older host has none
		}
	} else {
		c := plugin.Config{
			Dir: cfg.Plugins, Stock: cfg.Stock, Arbiter: cfg.Arbiter, Settings: cfg.PluginSettings, Logger: slog.New(slog.DiscardHandler),
			Kinds: []plugin.Kind{plugin.Strategy, plugin.Executor}, StateDir: cfg.StateDir, Rehearsal: true,
		}
		if works(cfg, nil) {
			c.Kinds = append(c.Kinds, plugin.Arbiter)
		}
		set, err := plugin.Load(ctx, c)
		if err != nil {
			return nil, err
		}
		defer set.Close()
		infos, warnings = set.List(), set.Warnings()
	}
	if len(warnings) > 0 {
		err = errors.Join(err, errors.New(strings.Join(warnings, "\n")))
	}
	return infos, err
}

func checkPlugins(infos []plugin.Info, err error) finding {
	const fix = "`hypha plugin test DIR` shows more; rebuild the plugin, correct its settings, or take it out of --plugins; an arbiter that is gone needs another named with the key `arbiter`"
	for _, p := range infos {
		if (p.Unwell() || p.Health == plugin.Ignored) && (err == nil || !strings.Contains(err.Error(), p.Error)) {
			err = errors.Join(err, fmt.Errorf("%s is %s: %s", p.Name, p.Health, p.Error))
		}
	}
	if err != nil {
		return findingf(checkFailed, "%v", err).withFix(fix)
	}
	return findingf(checkPassed, "%d loaded", len(infos))
}
