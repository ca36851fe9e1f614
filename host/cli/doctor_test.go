package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/hypha-host/hypha/host"
	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
	"github.com/hypha-host/hypha/host/internal/plugin"
)

// runOn runs one command on a state folder, and returns its standard output.
func runOn(t *testing.T, state string, sub *cobra.Command, args ...string) (string, error) {
	root := &cobra.Command{SilenceUsage: true, SilenceErrors: true}
	root.PersistentFlags().String("state", "", "")
	root.PersistentFlags().Bool("json", false, "")
	root.AddCommand(sub)
	var out bytes.Buffer
	root.SetOut(&out)
	root.SetErr(t.Output())
	root.SetArgs(append([]string{sub.Name(), "--state", state}, args...))
	err := root.ExecuteContext(t.Context())
	return out.String(), err
}

func TestDoctorNamesEachFaultAndItsFix(t *testing.T) {
	member := membership.StoreIn(nettest.Found(t).Member(t, network.Worker))
	certificate := func(days int, roles ...string) finding {
		return checkCertificate(member, host.Config{Roles: roles}, time.Now().AddDate(0, 0, days))
	}
	clock := func(offsets ...time.Duration) finding {
		var s network.Status
		for _, offset := range offsets {
			s.Peers = append(s.Peers, network.Peer{ClockOffset: offset})
		}
		return checkClock(s)
	}
	gateways := func(anchors ...network.AnchorStatus) finding { return checkGateways(network.Status{Anchors: anchors}) }
	up, down := network.AnchorStatus{Relays: true}, network.AnchorStatus{Error: "no answer"}
	lan := []string{"/ip4/192.168.1.2/tcp/7470"}

	for _, c := range []struct {
		got          finding
		status, says string
	}{
		{certificate(0), checkPassed, "grants worker"},
		{certificate(31), checkWarning, "not been renewed"},
		{certificate(91), checkFailed, "has expired"},
		{certificate(0, "scheduler"), checkFailed, "not scheduler"},
		{clock(time.Second), checkPassed, "within 3s"},
		{clock(7*time.Minute, 7*time.Minute, 0), checkFailed, "7m0s behind"},
		{clock(-time.Minute, 0, 0), checkWarning, "1m0s ahead of"},
		{gateways(up), checkPassed, "1 of 1"},
		{gateways(up, down), checkWarning, "no answer"},
		{gateways(down), checkFailed, "port is open"},
		{gateways(network.AnchorStatus{Error: "revoked", Refused: true}), checkFailed, "--join"},
		{gateways(), checkWarning, "--peer"},
		{checkReachability(network.Status{Private: true, Reachability: "private", Addrs: lan, Anchors: []network.AnchorStatus{up}}), checkPassed, "relay"},
		{checkReachability(network.Status{Private: true, Reachability: "private", Addrs: lan, Roles: membership.AllRoles()}), checkWarning, "--announce"},
		{checkReachability(network.Status{Private: true, Addrs: []string{nettest.Loopback}}), checkWarning, "no other machine"},
		{checkConfinement("files by Landlock v10"), checkPassed, "v10"},
		{checkConfinement("files by Landlock v1, under which"), checkWarning, "hwe"},
		{checkConfinement("files not confined (no Landlock)"), checkWarning, "trust"},
		{checkPlugins([]plugin.Info{{Health: plugin.Healthy}, {Health: plugin.Off}}, nil), checkPassed, "2 loaded"},
		{checkPlugins([]plugin.Info{{Name: "mine", Health: plugin.Broken, Error: "bad checksum"}}, nil), checkFailed, "mine is broken: bad checksum"},
	} {
		if c.got.Status != c.status || !strings.Contains(c.got.Detail+c.got.Fix, c.says) || (c.got.Fix == "") != (c.status == checkPassed) {
			t.Errorf("got %+v, want %s with %q", c.got, c.status, c.says)
		}
	}
}

func TestDoctorFailsOnABadConfigAndStillReports(t *testing.T) {
	config := filepath.Join(t.TempDir(), "host.toml")
	if err := os.WriteFile(config, []byte(`peer = ["/ip4/127.0.0.1/tpc/1"]`), 0o600); err != nil {
		t.Fatal(err)
	}
	out, failure := runOn(t, t.TempDir(), newDoctorCommand(nil), "--config", config, "--json")
	var findings []finding
	if err := json.Unmarshal([]byte(out), &findings); err != nil {
		t.Fatal(err)
	}
	if failure == nil || len(findings) != 6 || findings[0].Status != checkFailed || !strings.Contains(findings[0].Detail, "/tpc/1") {
		t.Errorf("got %v, and %s", failure, out)
	}
}

func TestNetCommandsWorkWithoutARunningHost(t *testing.T) {
	state := t.TempDir()
	net := func(args ...string) (string, error) { return runOn(t, state, newNetCommand(), args...) }
	if _, err := net("invite"); !errors.Is(err, membership.ErrNotAuthority) {
		t.Errorf("invite before init: %v", err)
	}
	if _, err := net("init"); err != nil {
		t.Fatal(err)
	}
	for _, args := range [][]string{{"invite", "--roles", "boss"}, {"invite", "--uses", "0"}, {"invite", "--ttl", "-1h"}, {"invite", "--addr", "here"}, {"revoke", "12D3"}} {
		if _, err := net(args...); !errors.As(err, new(usageError)) {
			t.Errorf("%v: got %v, want a usage error", args, err)
		}
	}

	founder := nettest.Start(t, network.Config{StateDir: state})
	token, err := net("invite", "--roles", "data,worker")
	if err != nil || len(strings.Fields(token)) != 1 {
		t.Fatalf("printed %q, not a token alone: %v", token, err)
	}
	newcomer := nettest.Start(t, network.Config{Join: token})
	if roles := membership.FormatRoles(newcomer.Roles()); roles != "worker,data" {
		t.Errorf("joined as %s", roles)
	}
	nettest.Eventually(t, "it is a member", func() bool { return founder.Has(newcomer.ID(), network.Worker) })
	if _, err := net("revoke", newcomer.ID().String()); err != nil {
		t.Fatal(err)
	}
	nettest.Eventually(t, "it is cut off", func() bool { return !founder.Has(newcomer.ID(), network.Member) })
}
