package network_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/hypha-host/hypha/host/internal/core/membership"
	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

const day = 24 * time.Hour

// A calendar is a wall clock that a test can move by months.
type calendar struct{ ahead atomic.Int64 }

func (c *calendar) now() time.Time      { return time.Now().Add(time.Duration(c.ahead.Load())) }
func (c *calendar) add(d time.Duration) { c.ahead.Add(int64(d)) }

func TestTokenIsAllThatANewcomerNeeds(t *testing.T) {
	authority := nettest.Found(t)
	founder := nettest.Start(t, network.Config{StateDir: authority.StateDir})
	cfg := network.Config{StateDir: t.TempDir(), Join: authority.Token(t, founder.Addrs(), network.Worker)}
	for _, join := range []string{cfg.Join, cfg.Join, ""} { // a restart may or may not repeat the token
		cfg.Join = join
		n := nettest.Start(t, cfg)
		mustTalk(t, n, founder)
		if !n.Private() || !slices.Equal(n.Roles(), worker) || !founder.Has(n.ID(), network.Worker) || founder.Has(n.ID(), network.Scheduler) {
			t.Errorf("joined as %v", n.Roles())
		}
		n.Close()
	}

	cfg.Roles = []network.Role{network.Scheduler}
	refusesToStart(t, cfg, "grants worker, not scheduler")
	cfg.Join = authority.Token(t, founder.Addrs(), network.Scheduler)
	n := nettest.Start(t, cfg)
	mustTalk(t, n, founder)
	if !founder.Has(n.ID(), network.Scheduler) {
		t.Error("a new token did not change the roles")
	}
}

func TestBadTokenIsRefusedWithTheReason(t *testing.T) {
	authority := nettest.Found(t)
	founder := nettest.Start(t, network.Config{StateDir: authority.StateDir})
	used := authority.Token(t, founder.Addrs(), network.Worker)
	nettest.Start(t, network.Config{Join: used})
	altered, err := membership.ParseToken(used)
	if err != nil {
		t.Fatal(err)
	}
	altered.Secret[0]++
	refusesToStart(t, network.Config{Join: used}, "already been used")
	refusesToStart(t, network.Config{Join: altered.Encode()}, "was altered")
	refusesToStart(t, network.Config{Join: used[:len(used)-5]}, "cut short")
	refusesToStart(t, network.Config{Join: used, StateDir: nettest.Found(t).StateDir}, "belongs to network")
}

func TestNewcomerWaitsForTheAuthority(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		authority := nettest.Found(t)
		founder := w.place(network.Config{StateDir: authority.StateDir})
		var log journal
		newcomer := w.place(network.Config{Join: authority.Token(t, []string{w.Addr(0)}, network.Worker), Logger: log.logger()})
		joined := make(chan error)
		go func() {
			n, err := network.Start(t.Context(), newcomer)
			if err == nil {
				defer n.Close()
			}
			joined <- err
		}()
		time.Sleep(5 * time.Minute)
		nettest.Start(t, founder)
		start := time.Now()
		if err := <-joined; err != nil || time.Since(start) > 5*time.Second || log.count("will keep trying") != 1 {
			t.Errorf("after %s: %v\n%s", time.Since(start), err, &log.text)
		}
	})
}

func TestOutsiderIsToldWhyItIsRefused(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		founder := w.start(network.Config{StateDir: nettest.Found(t).StateDir})
		for reason, dir := range map[error]string{membership.ErrNoCertificate: t.TempDir(), membership.ErrOtherNetwork: nettest.Found(t).StateDir} {
			var log journal
			outsider := w.start(network.Config{StateDir: dir, Peers: founder.Addrs(), Logger: log.logger()})
			time.Sleep(time.Minute)
			if anchor := outsider.Status().Anchors[0]; log.count(reason.Error()) != 1 || !anchor.Refused || len(founder.Peers()) > 0 {
				t.Errorf("%v: status %+v, and log:\n%s", reason, anchor, &log.text)
			}
			if talk(t.Context(), outsider, founder) == nil || talk(t.Context(), founder, outsider) == nil {
				t.Errorf("%v: a stream got through", reason)
			}
		}
	})
}

func TestRevocationReachesEveryoneEvenWhenOffline(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		authority := nettest.Found(t)
		founder := w.start(network.Config{StateDir: authority.StateDir})
		g := w.start(network.Config{StateDir: authority.Member(t, network.Gateway), Peers: founder.Addrs()})
		member := func() network.Config {
			return network.Config{StateDir: authority.Member(t, network.Worker), Peers: g.Addrs()}
		}
		absent := member()
		w.start(absent).Close()
		culprit, witness := w.start(member()), w.start(member())
		mustTalk(t, culprit, witness)
		heard := make(chan peer.ID, 10)
		witness.OnRevoke(func(p peer.ID) { heard <- p })

		if err := authority.Revoke(culprit.ID()); err != nil {
			t.Fatal(err)
		}
		time.Sleep(2 * time.Second)
		if len(heard) != 1 || <-heard != culprit.ID() {
			t.Error("OnRevoke was not called once for the culprit")
		}
		if connected(witness, culprit) || connected(g, culprit) || talk(t.Context(), culprit, witness) == nil {
			t.Error("the culprit is still served")
		}

		for _, anchor := range culprit.Status().Anchors {
			if !anchor.Refused {
				t.Errorf("the culprit was not told: %+v", anchor)
			}
		}

		founder.Close()
		for _, source := range []string{"a member", "its own disk"} {
			returned := w.start(absent)
			time.Sleep(time.Second)
			culprit.Remember(returned.ID(), returned.Addrs())
			if err := talk(t.Context(), culprit, returned); err == nil || !strings.Contains(err.Error(), "revoked") {
				t.Errorf("a host that should have heard from %s answered: %v", source, err)
			}
			returned.Close()
			g.Close()
			witness.Close()
		}
	})
}

func TestCertificatesRenewThemselves(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		var clock calendar
		authority := nettest.Found(t)
		founder := w.start(network.Config{StateDir: authority.StateDir, Now: clock.now})
		cfg := network.Config{StateDir: authority.Member(t, network.Worker, network.Data), Roles: worker, Peers: founder.Addrs(), Now: clock.now}
		n := w.start(cfg)
		conn := n.Host().Network().Conns()[0]
		for range 12 {
			clock.add(31 * day)
			time.Sleep(2 * time.Minute)
		}
		if conn.IsClosed() {
			t.Error("a renewal broke the connection")
		}
		n.Close()
		cfg.Roles = []network.Role{network.Data}
		mustTalk(t, w.start(cfg), founder)
	})
}

func TestOffsetIsForgottenOnceTheClockIsSet(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		var clock calendar
		clock.add(time.Hour)
		g := w.start(network.Config{Roles: gateway})
		n := w.start(network.Config{Roles: worker, Peers: g.Addrs(), Now: clock.now})
		time.Sleep(time.Second)
		for _, want := range []time.Duration{time.Hour, 0} {
			if theirs, ours := g.Peers()[0].ClockOffset, n.Peers()[0].ClockOffset; theirs.Round(time.Second) != want || ours.Round(time.Second) != -want {
				t.Errorf("the offsets are %s and %s, not %s", theirs, ours, want)
			}
			clock.add(-time.Hour)
			time.Sleep(2 * time.Second)
		}
	})
}

func TestRenewalIsRepeatedUntilItIsOnDisk(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		var clock calendar
		authority := nettest.Found(t)
		founder := w.start(network.Config{StateDir: authority.StateDir, Now: clock.now})
		cfg := network.Config{StateDir: authority.Member(t, network.Worker), Peers: founder.Addrs(), Now: clock.now}
		n := w.start(cfg)
		card := membership.StoreIn(cfg.StateDir).Path("membership.json")
		if err := errors.Join(os.Rename(card, card+".aside"), os.Mkdir(card, 0o700)); err != nil { // no file can replace a folder
			t.Fatal(err)
		}
		clock.add(80 * day)
		time.Sleep(2 * time.Minute)
		if err := errors.Join(os.Remove(card), os.Rename(card+".aside", card)); err != nil {
			t.Fatal(err)
		}
		time.Sleep(2 * time.Minute)
		n.Close()
		clock.add(20 * day)
		mustTalk(t, w.start(cfg), founder)
	})
}

func TestMemberThatCannotRenewIsWarnedDailyNearTheEnd(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		var clock calendar
		var log journal
		w.start(network.Config{StateDir: nettest.Found(t).Member(t, network.Worker), Now: clock.now, Logger: log.logger()})
		for warnings, step := range []time.Duration{40 * day, 21 * day, day} {
			clock.add(step)
			time.Sleep(5 * time.Minute)
			if log.count("cannot renew") != warnings {
				t.Fatalf("want %d warnings in:\n%s", warnings, &log.text)
			}
		}
	})
}

func TestMembersGoOnWithoutTheAuthorityUntilTheyExpire(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		var clock calendar
		authority := nettest.Found(t)
		g := w.start(network.Config{StateDir: authority.Member(t, network.Gateway), Now: clock.now})
		cfg := network.Config{StateDir: authority.Member(t, network.Worker), Peers: g.Addrs(), Now: clock.now}
		clock.add(89 * day)
		n := w.start(cfg)
		mustTalk(t, n, g)
		conn := n.Host().Network().Conns()[0]
		clock.add(2 * day)
		time.Sleep(2 * time.Second)
		if !conn.IsClosed() || talk(t.Context(), n, g) == nil {
			t.Error("an expired member is still served")
		}
		n.Close()
		refusesToStart(t, w.place(cfg), "has expired")
		// The founder needs nobody's leave.
		if founder := w.start(network.Config{StateDir: authority.StateDir, Now: clock.now}); founder.Certificate().Due(clock.now()) {
			t.Error("the founder did not renew its own certificate")
		}
	})
}
