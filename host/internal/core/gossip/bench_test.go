package gossip

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/shirou/gopsutil/v4/process"

	"github.com/hypha-host/hypha/host/internal/core/nettest"
	"github.com/hypha-host/hypha/host/internal/core/network"
)

const gatewayState = "HYPHA_TEST_GATEWAY_STATE"

func acceptAll(context.Context, peer.ID, []byte) error { return nil }

// TestMain lets the test binary stand in for a gateway, so that its memory can
// be measured apart from its members'.
func TestMain(m *testing.M) {
	dir := os.Getenv(gatewayState)
	if dir == "" {
		m.Run()
		return
	}
	n, err := network.Start(context.Background(), network.Config{StateDir: dir, Listen: []string{nettest.Loopback, "/ip4/127.0.0.1/udp/0/quic-v1"}})
	if err == nil {
		_, err = Join(n, acceptAll, func(peer.ID, []byte) {})
	}
	if err != nil {
		panic(err)
	}
	fmt.Println(strings.Join(n.Addrs(), " "))
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// BenchmarkGatewayMemory reports the resident memory of a gateway that relays
// for 500 members, half on TCP and half on QUIC, and has sent each 20 requests.
func BenchmarkGatewayMemory(b *testing.B) {
	const members, requests = 500, 20
	authority := nettest.Found(b)
	gateway := exec.CommandContext(b.Context(), os.Args[0])
	gateway.Env = append(os.Environ(), gatewayState+"="+authority.StateDir)
	_, _ = gateway.StdinPipe() // these fail only after Start
	stdout, _ := gateway.StdoutPipe()
	if err := gateway.Start(); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = gateway.Wait() })
	line, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		b.Fatal(err)
	}
	addrs := strings.Fields(line)

	var heard atomic.Int64
	var topic *Topic
	for i := range members {
		n := nettest.Start(b, network.Config{StateDir: authority.Member(b, network.Scheduler), Peers: []string{addrs[i%2]}, Client: true})
		nettest.Eventually(b, "it has a relay", func() bool { return len(n.Addrs()) > 0 })
		if topic, err = Join(n, acceptAll, func(peer.ID, []byte) { heard.Add(1) }); err != nil {
			b.Fatal(err)
		}
		b.Cleanup(topic.Close)
	}
	for b.Loop() {
		heard.Store(0)
		for range requests {
			if err := topic.Publish(b.Context(), make([]byte, 500)); err != nil {
				b.Fatal(err)
			}
		}
		nettest.Eventually(b, "all have heard", func() bool { return heard.Load() == members*requests })
		memory, err := (&process.Process{Pid: int32(gateway.Process.Pid)}).MemoryInfo()
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(memory.RSS)/1e6, "MB-resident")
	}
}
