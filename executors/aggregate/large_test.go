//go:build soak

package aggregate

import (
	"testing"

	"github.com/hypha-host/hypha/executors/internal/standin"
	"github.com/hypha-host/hypha/sdk"
	"github.com/hypha-host/hypha/sdk/bridge"
)

// It takes about 11 GB of memory and 7 GB of disk.
func TestTensorOver2GiBCompletesARound(t *testing.T) {
	n, m := standin.NewNetwork(t), newToy(0.5)
	m.weights = make([]float32, 1<<29+1000)
	r := &rig{Network: n, tb: t, slices: numberedSlices(n), aggregator: n.Start(executor{}.Run, sdk.RoleAggregator, "")}
	r.common.Training = standin.Defaults(bridge.Training{OuterRate: 0.5, Data: numbered})
	r.seed(r.join(m))
	allNear(t, "weights", r.apply(0, r.step(accept(0, r.train(0, 0, 4)))).weights, 1)
}
