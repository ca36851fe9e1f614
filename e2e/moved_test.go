//go:build linux && full

package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestWorkerIsBackAfterAChangeOfAddress(t *testing.T) {
	l := newLab(t)
	gateway, laptop := l.public().machine(), l.public().machine()
	gateway.hypha("net", "init")
	// Over TCP alone, since nothing else tells such a connection that it is dead.
	gateway.start("--roles", "gateway", "--listen", "/ip4/11.0.0.1/tcp/7470")
	id := laptop.start("--join", gateway.hypha("net", "invite", "--roles", "worker"), "--listen", "/ip4/0.0.0.0/tcp/7470")
	l.await("it has joined", func() bool { return strings.Contains(gateway.route(id), "/11.0.0.2/") })

	laptop.sh("ip addr del 11.0.0.2/24 dev wan; ip addr add 11.0.0.99/24 dev wan")
	began := time.Now()
	l.await("it is back", func() bool { return strings.Contains(gateway.route(id), "/11.0.0.99/") })
	t.Logf("it was back after %v", time.Since(began))
	laptop.hypha("dht", "put", "back", "yes")
	require.Contains(t, gateway.hypha("dht", "get", "back"), "yes")
}
