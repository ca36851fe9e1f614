package network_test

import (
	"os"
	"sync/atomic"
	"testing"
	"time"

	p2p "github.com/libp2p/go-libp2p/core/network"
	"github.com/stretchr/testify/require"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

func TestDeadAddressesDoNotHoldUpALiveOne(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		g := w.start(network.Config{Roles: gateway})
		addrs := g.Addrs()
		for i := range 31 {
			addrs = append(addrs, w.Addr(100+i)+"/p2p/"+g.ID().String())
		}
		for range 5 { // libp2p takes them in no fixed order
			start := time.Now()
			require.True(t, connected(w.start(network.Config{Roles: worker, Peers: addrs}), g))
			require.Less(t, time.Since(start), time.Second)
		}
	})
}

func TestFounderNeverLeavesThePortThatItsMembersKnow(t *testing.T) {
	cfg := network.Config{StateDir: nettest.Found(t).StateDir, Listen: []string{ownLoopback() + "/tcp/0"}}
	founder := nettest.Start(t, cfg)
	addrs := founder.Addrs()
	founder.Close()
	squatter := nettest.Start(t, network.Config{Listen: addrs})
	refusesToStart(t, cfg, "where this network's members look for their founder")
	squatter.Close()
	require.Equal(t, addrs, nettest.Start(t, cfg).Addrs())
}

func TestHostsFromCopiesOfOneStateAreBothTold(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		authority := nettest.Found(t)
		var logs [3]journal
		g := w.start(network.Config{StateDir: authority.StateDir, Logger: logs[0].logger()})
		cfg := network.Config{StateDir: authority.Member(t, network.Worker), Peers: g.Addrs(), Logger: logs[1].logger()}
		for range 3 {
			w.start(cfg).Close()
		}
		first := w.start(cfg)
		time.Sleep(10 * time.Second)
		require.False(t, first.Status().Twin, "a restart is no twin")

		copied := t.TempDir()
		require.NoError(t, os.CopyFS(copied, os.DirFS(cfg.StateDir)))
		second := w.start(network.Config{StateDir: copied, Logger: logs[2].logger()})
		time.Sleep(time.Minute)
		require.True(t, first.Status().Twin && second.Status().Twin)
		for i := range logs {
			require.Equal(t, 1, logs[i].count("state folder"), i)
		}
		second.Close()
		time.Sleep(2 * time.Minute)
		require.False(t, first.Status().Twin)
	})
}

func TestHostThatWakesDropsItsDeadConnectionsWithinSeconds(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		var slept atomic.Int64
		g := w.start(network.Config{Roles: gateway})
		other := w.start(network.Config{Roles: worker, Peers: g.Addrs()})
		laptop := w.start(network.Config{Roles: worker, Peers: g.Addrs(), Now: func() time.Time { return time.Now().Add(time.Duration(slept.Load())) }})
		mustTalk(t, laptop, other)
		time.Sleep(time.Second)
		w.Cut(1)
		slept.Store(int64(time.Hour))
		time.Sleep(6 * time.Second)
		require.False(t, connected(laptop, other))
		require.True(t, connected(laptop, g))
	})
}

func TestPanicInAHandlerFailsOnlyItsStream(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		var log journal
		g := w.start(network.Config{Roles: gateway, Logger: log.logger()})
		n := w.start(network.Config{Roles: worker, Peers: g.Addrs()})
		g.Handle("/bug", network.Member, func(p2p.Stream) { panic("out of range") })
		s, err := n.NewStream(t.Context(), g.ID(), "/bug")
		if err == nil {
			_, err = s.Read(make([]byte, 1))
		}
		require.ErrorIs(t, err, p2p.ErrReset)
		require.Equal(t, 1, log.count("out of range"))
		mustTalk(t, n, g)
	})
}
