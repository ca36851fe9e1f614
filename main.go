// Hypha trains and runs models on machines that you do not control as one cluster.
package main

import (
	"embed"
	"io/fs"

	"github.com/hypha-host/hypha/executors/aggregate"
	"github.com/hypha-host/hypha/executors/gpu"
	"github.com/hypha-host/hypha/executors/mlp"
	"github.com/hypha-host/hypha/executors/process"
	"github.com/hypha-host/hypha/executors/python"
	"github.com/hypha-host/hypha/executors/wasm"
	"github.com/hypha-host/hypha/host/cli"
	"github.com/hypha-host/hypha/plugins/cheapest"
	"github.com/hypha-host/hypha/plugins/norm"
	"github.com/hypha-host/hypha/plugins/profit"
	"github.com/hypha-host/hypha/plugins/schema"
	"github.com/hypha-host/hypha/plugins/value"
	"github.com/hypha-host/hypha/sdk"
)

var stock = []sdk.Plugin{
	cheapest.Plugin(), value.Plugin(),
	profit.Plugin(),
	schema.Plugin(), norm.Plugin(),
	process.Plugin(), gpu.Plugin(), python.Plugin(bridge), wasm.Plugin(), aggregate.Plugin(), mlp.Plugin(),
}

//go:embed sdk/python/src/hypha_bridge/*.py sdk/python/src/hypha_bridge/*/*.py
var sources embed.FS

var bridge, _ = fs.Sub(sources, "sdk/python/src/hypha_bridge")

//go:embed README.md docs/*.md examples/demo/*.toml
var demo embed.FS

func main() { cli.Main(stock, demo) }
